"""A place for the spikes that are no unit's clean ones.

The mixture gives overlapping spikes and outliers components of their own, which are here kept from being units. A spike
in such a component, or far from its unit, is matched with each unit's template plus any template at any lag. It goes to
the unit that lies at its centre; or, if no such sum comes near it, among the outliers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchclust.models.focused._variational import readout
from torchclust.models.focused.state import Layout, State

NO_UNIT = -1
_FAR = 4.0  # a misfit, over that of a typical spike of the same unit
_EXPLAINED = 0.5  # the share of a far spike's energy that templates must account for
_CLOSER = 1.5  # the factor by which pairs must lower a cluster's misfit, for it to be no unit
_MINORITY = 0.25  # of the spikes of the unit that a cluster resembles
_AS_WELL = 1.3  # a misfit, over that of the unit's own spikes
_FLOOR = 0.1  # of the mean variance, added in every direction; filtered spikes have some with almost none
_OVERLAPPING = 0.1  # the prior probability that a spike has a second one in its window
_JUDGED = 200  # spikes of each cluster
_PAIRS_AT_ONCE = 1 << 22


class Units(NamedTuple):
    of_component: np.ndarray  # each one's unit, counted from zero, or ``NO_UNIT``
    misfit: np.ndarray  # (units,): that of a typical spike


class Whitener:
    """Makes the scatter of typical spikes around their templates about white. It is that of the narrower components."""

    def __init__(self, state: State) -> None:
        elements, noise = state.dictionary
        covariance = torch.linalg.inv(state.components.gaussians().precision)
        width = (covariance * (elements.T @ elements)).sum((2, 3)).mean(1) / len(noise)
        sizes = state.usage.counts.sum(0)
        weights = sizes * ((width < width[:, None]).double() @ sizes < sizes.sum() / 2)
        weights /= weights.sum()
        self._sd = (noise + _FLOOR * (weights @ width + noise.mean())).sqrt()
        root = torch.linalg.cholesky(torch.tensordot(weights, covariance, 1))
        self._axes, values, _ = torch.linalg.svd(elements / self._sd[:, None] @ root, full_matrices=False)
        self._shrinking = 1 - (1 + values**2).rsqrt()

    def __call__(self, values: Tensor) -> Tensor:
        """From packed waveforms to rows."""
        scaled = (values / self._sd).transpose(0, 1)
        along = (scaled @ self._axes) * self._shrinking[:, None]
        return (scaled - along @ self._axes.mT).transpose(0, 1).flatten(1)


def _misfit(white: Tensor, templates: Tensor) -> Tensor:
    """Each row's mean square beside its own template, whose size may vary."""
    direction = torch.nn.functional.normalize(templates, dim=1)
    return (white.square().sum(1) - (white * direction).sum(1) ** 2) / white.shape[1]


class Matcher:
    def __init__(self, state: State, layout: Layout, unit_of: np.ndarray) -> None:
        self.whiten = Whitener(state)
        self.member = one_hot(torch.from_numpy(unit_of + 1))[:, 1:].double()
        templates = readout.templates(state, self.member)[0]
        self.templates = self.whiten(templates)
        sizes = state.usage.counts.sum(0)
        self.log_weights = (sizes @ self.member / sizes.sum()).log()
        reach = layout.samples - 1
        shifted = pad(layout.unpacked(templates), (0, 0, reach, reach)).unfold(1, layout.samples, 1).mT
        self._lags = shifted.shape[1]
        self._shifted = self.whiten(layout.packed(shifted.flatten(0, 1)))

    def as_pairs(self, white: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
        """(spikes, units) the log density of being each unit's with any second spike or none; and the least misfit."""
        firsts = self.templates[among]
        seconds = pad(self._shifted.unflatten(0, (-1, self._lags))[among].flatten(0, 1), (0, 0, 0, 1))
        log_prior = self.log_weights[among].log_softmax(0) + math.log(_OVERLAPPING / self._lags)
        log_prior = pad(log_prior.repeat_interleave(self._lags), (0, 1), value=math.log1p(-_OVERLAPPING))
        crossed = 2 * firsts @ seconds.T + firsts.square().sum(1, keepdim=True) + seconds.square().sum(1)
        second_unit = pad(among.repeat_interleave(self._lags), (0, 1), value=NO_UNIT)
        crossed[among[:, None] == second_unit] = math.inf  # a neuron does not overlap itself
        found = []
        for rows in white.split(max(1, _PAIRS_AT_ONCE // crossed.numel())):
            alone = rows.square().sum(1, keepdim=True) - 2 * rows @ firsts.T
            squares = alone[..., None] - 2 * (rows @ seconds.T)[:, None] + crossed
            least = squares.amin((1, 2)) / white.shape[1]
            # What even the best pair leaves, such as a third spike, counts as more noise.
            found.append(((log_prior - squares / 2 / least.clamp(min=1)[:, None, None]).logsumexp(2), least))
        densities, least = (torch.cat(part) for part in zip(*found, strict=True))
        return densities + self.log_weights[among], least

    def membership(self, values: Tensor, shares: Tensor, typical: Tensor) -> Tensor:
        """(spikes, units + 1), with the outliers last.

        From the spikes' filled values, their shares in the components, and the units' typical misfits.
        """
        white = self.whiten(values)
        result = pad(shares @ self.member, (0, 1))
        nearest = result[:, :-1].argmax(1)
        is_far = _misfit(white, self.templates[nearest]) > _FAR * typical[nearest]
        unplaced = torch.where(is_far, 1.0, 1 - result.sum(1))
        if len(rows := (unplaced > 1e-6).nonzero()[:, 0]):
            densities, least = self.as_pairs(white[rows], torch.arange(len(self.templates)))
            is_outlier = (least > _FAR * typical[densities.argmax(1)]) & (
                least > (1 - _EXPLAINED) * white[rows].square().mean(1)
            )
            matched = torch.cat([densities.softmax(1) * ~is_outlier[:, None], is_outlier[:, None]], 1)
            result[rows] = result[rows] * ~is_far[rows, None] + unplaced[rows, None] * matched
        return result


def real_units(state: State, layout: Layout, clusters: np.ndarray, values: Tensor, components: Tensor) -> Units:
    """From each component's cluster, and some filled spikes with their components.

    Clusters are judged from the tightest on. One is no unit if pairs of the units so far fit its spikes clearly better
    than its own template does, or if that leaves them far off and explains little. If it is a small one that
    pairs fit about as well as a unit's template fits that unit, they need not be clearly better.
    """
    matcher = Matcher(state, layout, clusters)
    labels = torch.from_numpy(clusters)[components]
    spikes = {k: matcher.whiten(values[labels == k][:_JUDGED]) for k in labels.unique().tolist()}
    misfit = {k: float(_misfit(white, matcher.templates[k, None]).median()) for k, white in spikes.items()}
    tightest, *others = sorted(misfit, key=misfit.__getitem__)
    units = [tightest]
    sizes = torch.bincount(labels)
    for k in others:
        is_shapeless = misfit[k] > max(_FAR, (1 - _EXPLAINED) * float(spikes[k].square().mean(1).median()))
        densities, least = matcher.as_pairs(spikes[k], torch.tensor(units))
        resembled = units[int(densities.softmax(1).sum(0).argmax())]
        is_fringe = sizes[k] < _MINORITY * sizes[resembled] and least.median() < _AS_WELL * misfit[resembled]
        margin = 1.0 if is_fringe else _CLOSER
        if not is_shapeless and misfit[k] < margin * least.median():
            units.append(k)
    number = np.full(clusters.max() + 1, NO_UNIT)
    number[sorted(units)] = np.arange(len(units))
    return Units(number[clusters], np.array([max(misfit[k], 1.0) for k in sorted(units)]))
