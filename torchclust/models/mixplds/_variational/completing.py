"""Weak members of a group, which the test of dependence cannot show one by one."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchclust.models.mixplds._variational.coefficients import Data, Group, evidence, loading_prior, regress
from torchclust.models.mixplds.state import State

_SMOOTHING = 4  # frequencies on either side
_ROUNDS = 50


def _inflation(group: Group) -> Tensor:
    """(neurons,) how much more often than white noise each one's residuals would match the latents by chance."""
    expectation = group.expectation()
    residual = torch.fft.rfft(expectation.gradient).abs().square()
    residual = avg_pool1d(residual[None], 2 * _SMOOTHING + 1, 1, _SMOOTHING, count_include_pad=False)[0].double()
    latent = torch.fft.rfft(torch.linalg.qr(group.mean - group.mean.mean(0)).Q.T).abs().square()
    along = residual @ (latent / latent.sum(1, keepdim=True)).T
    return (along.amax(1) / expectation.curvature.sum(1).clamp(min=1e-9)).clamp(min=1)


def completed(data: Data, state: State, outside: Group, nonnegative: bool) -> np.ndarray:
    """The labels of the neurons ``outside`` the groups, which have no latents yet; -1 for those that stay independent.

    The evidence for a group over a constant rate counts for less, the more a neuron wanders by itself. The shares of
    the groups and of independence are estimated from all neurons.
    """
    alone = regress(outside, nonnegative, 4)[0]
    odds = []
    for label in range(len(state.dims)):
        members = Group.of(data, state, label)
        coefficients = torch.nn.functional.pad(alone.coefficients, (0, state.dims[label]))
        group = alone._replace(coefficients=coefficients, mean=members.mean, covariance=0 * members.covariance)
        group = regress(group, nonnegative, 3)[0]
        prior = loading_prior(members.loadings[state.labels == label])
        total = evidence(group, prior, nonnegative) - evidence(alone, prior[:0, :0], nonnegative)
        gain = (group.expectation().value - alone.expectation().value).clamp(min=0)
        odds.append(total - gain * (1 - 1 / _inflation(group)))
    log_odds = np.pad(torch.stack(odds, 1).nan_to_num(-1e9).cpu().numpy(), ((0, 0), (1, 0)))
    known = np.append(1, state.responsibilities.sum(0).cpu().numpy())
    chances = np.eye(len(known))[np.zeros(len(log_odds), int)]
    for _ in range(_ROUNDS):
        chances = softmax(log_odds + np.log(known + chances.sum(0)), 1)
    return np.where(chances[:, 0] > 0.5, -1, chances[:, 1:].argmax(1))
