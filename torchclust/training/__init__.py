"""The Lightning module and data module that ``Estimator.build`` returns."""

from torchclust.training._data import DataModule
from torchclust.training._module import FitModule

__all__ = ["DataModule", "FitModule"]
