"""What the four estimators share."""

from torchclust.base._estimator import Estimator

__all__ = ["Estimator"]
