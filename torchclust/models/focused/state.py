"""The parameters of the focused mixture and of its guide, and the posterior of each spike's scores."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor


class Dictionary(NamedTuple):
    elements: Tensor  # (samples, elements): D times Lambda in eq. (1)
    noise: Tensor  # (samples,): the variances 1 / eta


class NormalWishart(NamedTuple):
    """Over the mean and the precision of the scores. Leading axes are (components, channels), or none for the prior."""

    mean: Tensor  # (..., elements)
    strength: Tensor  # (...)
    scatter: Tensor  # (..., elements, elements): the inverse of the Wishart's scale
    freedom: Tensor  # (...)

    def gaussians(self) -> Gaussians:
        size = self.mean.shape[-1]
        root = torch.linalg.cholesky(self.scatter)
        halves = (self.freedom[..., None] - torch.arange(size, device=root.device)) / 2
        log_det = torch.digamma(halves).sum(-1) + size * math.log(2) - 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return Gaussians(
            self.mean, self.freedom[..., None, None] * torch.cholesky_inverse(root), log_det - size / self.strength
        )

    def log_partition(self) -> Tensor:
        size = self.mean.shape[-1]
        wishart = self.freedom * (size * math.log(2) - torch.logdet(self.scatter)) / 2 + torch.mvlgamma(
            self.freedom / 2, size
        )
        return wishart - size * self.strength.log() / 2


class Gaussians(NamedTuple):
    """The scores' prior in each (component, channel): given parameters, or expected ones."""

    mean: Tensor
    precision: Tensor
    log_det: Tensor  # of the precision; an expected one is less what the mean's uncertainty costs


class Usage(NamedTuple):
    """The count model, eq. (7) to (9)."""

    counts: Tensor  # (sessions, components)
    present: Tensor  # (sessions, components): b
    shapes: Tensor  # (components,): phi
    odds: Tensor  # (sessions,): p / (1 - p)


class State(NamedTuple):
    dictionary: Dictionary
    base: NormalWishart  # G_0
    components: NormalWishart
    usage: Usage


class Layout(NamedTuple):
    """The paper's model has scores for each channel. A ``joint`` one takes all channels for a single long one.

    Its elements then span the channels, so the scores' covariance holds whatever varies on several at once.
    """

    samples: int
    channels: int
    joint: bool

    def packed(self, waveforms: Tensor) -> Tensor:
        """From (..., samples, channels) to the model's (..., channels, samples)."""
        return waveforms.flatten(-2)[..., None, :] if self.joint else waveforms.mT

    def unpacked(self, values: Tensor) -> Tensor:
        return values[..., 0, :].unflatten(-1, (self.samples, self.channels)) if self.joint else values.mT


class Batch(NamedTuple):
    """Some spikes, scaled, with zeros for missing samples.

    Each spike has one of a few noise levels, at which each sample's precision is a factor times the dictionary's.
    """

    values: Tensor  # (spikes, channels, samples)
    present: Tensor | None  # the same shape; None if nothing is missing
    sessions: Tensor  # (spikes,)
    levels: Tensor | None = None  # (spikes,) None where all factors are one
    factors: Tensor | None = None  # (levels, channels, samples); zero on a dead channel

    def take(self, rows: Tensor | slice) -> Batch:
        present, levels = (None if part is None else part[rows] for part in (self.present, self.levels))
        return Batch(self.values[rows], present, self.sessions[rows], levels, self.factors)

    def weights(self) -> Tensor:
        """The factors of all values, with zeros for the missing ones."""
        weights = self.values.new_ones(()) if self.factors is None else self.factors[self.levels]
        return (weights if self.present is None else weights * self.present).expand_as(self.values)

    def weighted(self) -> Tensor:
        return self.values if self.factors is None else self.values * self.factors[self.levels]

    def by_level(self) -> list[tuple[Tensor | slice, Tensor]]:
        """The rows of each level that occurs, with its factors."""
        if self.levels is None or self.factors is None:
            return [(slice(None), self.values.new_ones(self.values.shape[1:]))]
        return [((self.levels == level).nonzero()[:, 0], self.factors[level]) for level in self.levels.unique()]


class Evidence:
    """What spikes say of their scores, whatever the components: a Gaussian potential for each channel.

    Complete channels share one precision per noise level, which ``levels`` has with the rows. Those with gaps are
    listed in ``gaps``, and each has one of the ``gap_precisions``.
    """

    def __init__(self, batch: Batch, dictionary: Dictionary) -> None:
        elements, noise = dictionary
        weighted = elements / noise[:, None]
        values = batch.weighted()
        self.shift = values @ weighted  # (spikes, channels, elements)
        volume = values.new_zeros(len(values))

        def log_volumes(factors: Tensor) -> Tensor:
            return torch.where(factors > 0, (2 * math.pi * noise / factors).log(), 0.0)

        self.levels = []
        for rows, factors in batch.by_level():
            self.levels.append((rows, weighted.T * factors[:, None] @ elements))
            volumes = log_volumes(factors).flatten()
            volume[rows] = volumes.sum() if batch.present is None else batch.present[rows].flatten(1).double() @ volumes
        self.constant = -(((values * batch.values) @ (1 / noise)).sum(1) + volume) / 2
        is_whole = torch.ones_like(values[..., 0], dtype=torch.bool) if batch.present is None else batch.present.all(2)
        self.gaps = (~is_whole).nonzero().T
        if self.gaps.numel():
            seen = batch.weights()[tuple(self.gaps)]
            marks = torch.arange(2.0, 2 + len(noise), dtype=noise.dtype, device=noise.device).sqrt().sin()
            keys, self.gap_pattern = ((seen * marks).sum(1) + math.pi * self.gaps[1]).unique(return_inverse=True)
            one_each = torch.empty_like(keys, dtype=torch.int64)
            one_each[self.gap_pattern] = torch.arange(len(seen), device=seen.device)
            self.gap_channels = self.gaps[1, one_each]
            products = (weighted[:, :, None] * elements[:, None]).flatten(1)
            self.gap_precisions = (seen[one_each] @ products).unflatten(1, (elements.shape[1], -1))


class Scores:
    """The Gaussian posterior of the scores s per spike, channel and component, given the samples present.

    ``levels`` has the rows and the inverse roots of each noise level's precisions. Those with ``gaps`` have their own.
    """

    def __init__(self, batch: Batch, dictionary: Dictionary, prior: Gaussians, found: Evidence | None = None) -> None:
        """``found`` spares working out the batch's evidence again."""
        found = found or Evidence(batch, dictionary)
        self.shift = found.shift
        self.gaps = found.gaps
        self.prior_shift = (prior.precision @ prior.mean[..., None])[..., 0].transpose(0, 1)  # channels come first
        precision = prior.precision.transpose(0, 1)
        constant = (prior.log_det.T - (self.prior_shift * prior.mean.transpose(0, 1)).sum(-1)) / 2
        fit = constant[:, None].repeat(1, len(self.shift), 1)  # (channels, spikes, components)
        self.levels = []
        for rows, known in found.levels:
            root = _inverse_root(precision + known[:, None])
            start = (root @ self.prior_shift[..., None]).flatten(1)[:, None]
            white = start.baddbmm(self.shift[rows].transpose(0, 1), root.flatten(1, 2).mT)
            lengths = torch.linalg.vector_norm(white.unflatten(2, root.shape[1:3]), dim=-1)
            fit[:, rows] += lengths.square() / 2 + _log_diagonal(root)[:, None]
            self.levels.append((rows, root))
        self.gap_root = precision[:0]
        self.gap_mean = self.prior_shift[:0]
        if self.gaps.numel():
            spikes, channels = self.gaps
            roots = _inverse_root(precision[found.gap_channels] + found.gap_precisions[:, None])
            self.gap_root = roots[found.gap_pattern]
            white = self.gap_root @ (self.shift[spikes, channels, None] + self.prior_shift[channels])[..., None]
            self.gap_mean = (self.gap_root.mT @ white)[..., 0]  # (gaps, components, elements)
            fit[channels, spikes] = white.square().sum((2, 3)) / 2 + constant[channels] + _log_diagonal(self.gap_root)
        self.log_likelihood = fit.sum(0) + found.constant[:, None]

    def members(self, is_member: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each level that has any of these spikes, their rows and its inverse roots."""
        for rows, root in self.levels:
            own = is_member.nonzero()[:, 0] if isinstance(rows, slice) else rows[is_member[rows]]
            if len(own):
                yield own, root

    def given(self, labels: Tensor, noise: Tensor | None = None) -> Tensor:
        """The (spikes, channels, elements) means under these labels; or draws, given standard normal ``noise``."""
        result = torch.empty_like(self.shift)
        for label in labels.unique().tolist():
            for rows, roots in self.members(labels == label):
                root = roots[:, label]
                white = (self.shift[rows] + self.prior_shift[:, label]).transpose(0, 1) @ root.mT
                white = white if noise is None else white + noise[rows].transpose(0, 1)
                result[rows] = (white @ root).transpose(0, 1)
        spikes, channels = self.gaps
        own = torch.arange(len(spikes), device=labels.device), labels[spikes]
        result[spikes, channels] = self.gap_mean[own] + (
            0 if noise is None else (noise[spikes, channels, None] @ self.gap_root[own])[:, 0]
        )
        return result

    def covariance_roots(self, labels: Tensor) -> Tensor:
        """(spikes, channels, elements, elements) matrices R whose ``R.T @ R`` are these labels' covariances."""
        roots = self.shift.new_zeros(*self.shift.shape, self.shift.shape[2])
        for rows, root in self.levels:
            roots[rows] = root.transpose(0, 1)[labels[rows]]
        spikes, channels = self.gaps
        roots[spikes, channels] = self.gap_root[torch.arange(len(spikes), device=labels.device), labels[spikes]]
        return roots


def _inverse_root(precision: Tensor) -> Tensor:
    identity = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(precision), identity, upper=False)


def _log_diagonal(root: Tensor) -> Tensor:
    return root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
