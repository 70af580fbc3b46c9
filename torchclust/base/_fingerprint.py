"""What identifies a fit, so that a checkpoint of other data or other options is refused."""

from __future__ import annotations

import hashlib
import inspect
import json

import numpy as np
from sklearn.base import BaseEstimator

from torchclust._utils.parts import Part, describe
from torchclust._utils.types import Plain, Unchecked
from torchclust.base._results import Results

# The first checkpoints hashed these options even at their defaults. Nothing may be added here.
_ALWAYS_HASHED = {
    "MixDPFA": "n_clusters latent_dim n_shared likelihood prior inference init n_samples seed drift dynamics "
    "resolution mcmc",
    "MixPLDS": "n_clusters latent_dim nonnegative inference seed prior init n_samples mcmc",
    "DPnSSM": "onset over inference seed first_trial prior spike_resolution exact_baselines n_samples mcmc density "
    "state_dim",
    "FocusedMixture": "inference seed prior noise_precision n_samples mcmc",
}


def plain_options(estimator: BaseEstimator) -> dict[str, Plain]:
    """The constructor's arguments as JSON holds them. Functions are not stored."""

    def plain(value: Unchecked) -> Plain:
        if isinstance(value, Part):
            return describe(value)
        if isinstance(value, Results):
            return value.labels_.tolist()
        if hasattr(value, "tolist"):
            return value.tolist()
        return value if isinstance(value, str | int | float | list | tuple | dict | None) else None

    options = {name: plain(value) for name, value in estimator.get_params(deep=False).items()}
    return json.loads(json.dumps(options, default=plain))


def fingerprint(estimator: BaseEstimator, digest: str, labels: np.ndarray | None) -> str:
    """Hash the estimator's plain options, the data's digest and any given labels.

    A later option counts only where it differs from its default, so that adding one leaves old checkpoints valid.
    """
    kind = type(estimator)
    options = plain_options(estimator)
    always = {name for parent in kind.__mro__ for name in _ALWAYS_HASHED.get(parent.__name__, "").split()}
    signatures = (inspect.signature(parent.__init__) for parent in reversed(kind.__mro__))  # type: ignore[misc]
    parameters = {name: each for signature in signatures for name, each in signature.parameters.items()}
    hashed = {
        name: value for name, value in options.items() if name in always or not _is_default(value, parameters[name])
    }
    code = [value.__code__.co_code.hex() for value in vars(estimator).values() if inspect.isfunction(value)]
    given = True if labels is None else labels.tolist()
    identity = json.dumps([kind.__name__, hashed, code, digest, given], sort_keys=True)
    return hashlib.sha256(identity.encode()).hexdigest()


def _is_default(value: Plain, parameter: inspect.Parameter) -> bool:
    """A plain value has been through JSON, which turns tuples into lists."""
    default = parameter.default
    return bool(value == (list(default) if isinstance(default, tuple) else default))
