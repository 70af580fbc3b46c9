"""Closed-form updates of the focused mixture, from sums over spikes."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchclust.models.focused.state import Batch, Dictionary, NormalWishart, Scores

LEAST_NOISE = 1e-5  # of the data's variance; filtered spikes have directions with none at all
_NEGLIGIBLE = 1e-9  # a share


class Sums(NamedTuple):
    """Responsibility-weighted sums; they add over minibatches."""

    counts: Tensor  # (sessions, components)
    first: Tensor  # (components, channels, elements)
    second: Tensor  # (components, channels, elements, elements)

    def __add__(self, other: Sums) -> Sums:  # type: ignore[override]
        return Sums(*(a + b for a, b in zip(self, other, strict=True)))


class SampleSums(NamedTuple):
    """For each sample, sums over the rows in which it is present; but for the first, weighted by their factors."""

    rows: Tensor  # (samples,)
    squares: Tensor  # (samples,)
    crossed: Tensor  # (samples, elements)
    second: Tensor  # (samples, elements, elements)

    def __add__(self, other: SampleSums) -> SampleSums:  # type: ignore[override]
        return SampleSums(*(a + b for a, b in zip(self, other, strict=True)))


def summed_by(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """As a product, because ``index_add_`` adds in no fixed order on a GPU."""
    return torch.tensordot((groups == torch.arange(count, device=groups.device)[:, None]).to(values.dtype), values, 1)


def _complete(scores: Scores) -> Tensor:
    return torch.ones_like(scores.shift[..., 0]).index_put_(tuple(scores.gaps), scores.shift.new_zeros(()))


def _gap_moments(scores: Scores, shares: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For the gaps and components that have any share: those two, and the weighted first and second moments."""
    weights = shares[scores.gaps[0]]
    gap, label = (weights > _NEGLIGIBLE).nonzero().T
    weights, mean, root = weights[gap, label, None], scores.gap_mean[gap, label], scores.gap_root[gap, label]
    return gap, label, weights * mean, weights[..., None] * (mean[..., None] * mean[:, None] + root.mT @ root)


def summarize(batch: Batch, scores: Scores, shares: Tensor, sessions: int) -> Sums:
    """The scores' means are linear in the data, so the complete rows need only the data's own moments."""
    complete = _complete(scores)
    first = torch.zeros_like(scores.prior_shift)
    second = first.new_zeros(*first.shape, first.shape[2])
    if scores.gaps.numel():
        gap, labels, *moments = _gap_moments(scores, shares)
        for total, part in zip((first, second), moments, strict=True):
            cells = scores.gaps[1, gap] * shares.shape[1] + labels
            total += summed_by(cells, part, len(first) * shares.shape[1]).view(total.shape)
    for label, share in enumerate(shares.T):
        for rows, root in scores.members(share * complete.amax(1) > _NEGLIGIBLE):
            shift = (scores.shift[rows] + scores.prior_shift[:, label]).transpose(0, 1)
            weights = (complete[rows] * share[rows, None]).T[..., None]
            own = root[:, label].mT @ root[:, label]
            first[:, label] += (own @ (weights * shift).sum(1)[..., None])[..., 0]
            second[:, label] += own @ ((weights * shift).mT @ shift) @ own + weights.sum(1)[..., None] * own
    return Sums(summed_by(batch.sessions, shares, sessions), first.transpose(0, 1), second.transpose(0, 1))


def _over_samples(batch: Batch, crossed: Tensor, seconds: list[Tensor], gaps: Tensor, gap_second: Tensor) -> SampleSums:
    """From each level's (channels, elements, elements) second moments, and those of the rows with ``gaps``."""
    weights = batch.weights()
    second = sum(
        torch.tensordot(factors.T, each, 1) for (_, factors), each in zip(batch.by_level(), seconds, strict=True)
    )
    lost = (batch._replace(present=None).weights()[tuple(gaps)] - weights[tuple(gaps)]).T
    squares = (batch.weighted() * batch.values).sum((0, 1))
    return SampleSums(
        (weights > 0).sum((0, 1)).double(), squares, crossed, second - torch.tensordot(lost, gap_second, 1)
    )


def summarize_samples(batch: Batch, scores: Scores, shares: Tensor, sums: Sums) -> SampleSums:
    complete = _complete(scores)
    values = batch.weighted()
    gap, _, gap_first, gap_second = _gap_moments(scores, shares)
    gaps = scores.gaps[:, gap]
    crossed = values[tuple(gaps)].T @ gap_first
    for label, share in enumerate(shares.T):
        for rows, root in scores.members(share * complete.amax(1) > _NEGLIGIBLE):
            weights = (complete[rows] * share[rows, None])[..., None]
            shift = ((scores.shift[rows] + scores.prior_shift[:, label]) * weights).transpose(0, 1)
            crossed += (values[rows].permute(1, 2, 0) @ shift @ root[:, label].mT @ root[:, label]).sum(0)
    parts = [sums]
    if batch.levels is not None:
        masks = (batch.levels[:, None] == level for level in batch.levels.unique())
        parts = [summarize(batch, scores, shares * mask, 1) for mask in masks]
    return _over_samples(batch, crossed, [part.second.sum(0) for part in parts], gaps, gap_second)


def summarize_draws(batch: Batch, values: Tensor, labels: Tensor, shape: tuple[int, ...]) -> tuple[Sums, SampleSums]:
    """Both kinds of sums, from drawn labels and scores; ``shape`` is (sessions, components)."""
    parts = [values[labels == label].transpose(0, 1) for label in range(shape[1])]
    counts = values.new_zeros(shape).index_put_((batch.sessions, labels), values.new_ones(()), accumulate=True)
    sums = Sums(counts, torch.stack([part.sum(1) for part in parts]), torch.stack([part.mT @ part for part in parts]))
    seconds = [values[rows].permute(1, 2, 0) @ values[rows].transpose(0, 1) for rows, _ in batch.by_level()]
    gaps = labels.new_zeros(2, 0) if batch.present is None else (~batch.present.all(2)).nonzero().T
    gap_second = values[tuple(gaps)][..., None] * values[tuple(gaps)][:, None]
    return sums, _over_samples(
        batch, batch.weighted().flatten(0, 1).T @ values.flatten(0, 1), seconds, gaps, gap_second
    )


def best_dictionary(sums: SampleSums, fixed_noise: float | None) -> Dictionary:
    ridge = 1e-9 * torch.eye(sums.crossed.shape[1], device=sums.crossed.device)
    elements = torch.linalg.solve(sums.second + ridge, sums.crossed)
    noise = torch.where(sums.rows > 0, (sums.squares - (elements * sums.crossed).sum(1)) / sums.rows, 1.0).clamp(
        min=LEAST_NOISE
    )
    return Dictionary(elements, noise if fixed_noise is None else torch.full_like(noise, fixed_noise))


def posterior(base: NormalWishart, sums: Sums) -> NormalWishart:
    """The base's mean is zero."""
    count = sums.counts.sum(0)[:, None].expand(sums.first.shape[:2])
    strength = base.strength + count
    mean = sums.first / strength[..., None]
    scatter = base.scatter + sums.second - sums.first[..., None] * mean[..., None, :]
    return NormalWishart(mean, strength, (scatter + scatter.mT) / 2, base.freedom + count)


def divergence(components: NormalWishart, base: NormalWishart) -> Tensor:
    """Each component's KL divergence from the base, summed over the channels."""
    mean, precision, log_det = components.gaussians()
    size = mean.shape[-1]
    distance = (mean[..., None, :] @ precision @ mean[..., None])[..., 0, 0] + size / components.strength
    spread = (precision * base.scatter).sum((-2, -1)) + base.strength * distance - size * (1 + components.freedom)
    expected = (components.freedom - base.freedom) * (log_det + size / components.strength) + spread
    return (expected / 2 + base.log_partition() - components.log_partition()).sum(1)


def best_base(base: NormalWishart, sums: Sums) -> NormalWishart:
    """Empirical Bayes: a typical covariance, and how closely components follow it.

    This is what lets a rare unit stand.
    """
    size = len(base.mean)
    candidates = [base]
    for factor in (0.5, 1.0, 2.0):
        freedom = (base.freedom * factor).clamp(size + 2, 200 * size)
        trial = base._replace(scatter=base.scatter * freedom / base.freedom, freedom=freedom)
        for _ in range(2):
            components = posterior(trial, sums)
            mean, precision, _ = components.gaussians()
            distance = (mean[..., None, :] @ precision @ mean[..., None])[..., 0, 0] + size / components.strength
            trial = trial._replace(
                strength=(size / distance.mean()).clamp(max=1),
                scatter=freedom * torch.linalg.inv(precision.mean((0, 1))),
            )
        candidates.append(trial)
    return max(
        candidates, key=lambda trial: float((posterior(trial, sums).log_partition() - trial.log_partition()).sum())
    )
