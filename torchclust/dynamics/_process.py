"""The posterior of stationary latents: their prior times a Gaussian potential per bin."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust._loops import autoregression as loops
from torchclust._utils import parallel, trees
from torchclust._utils.host import as_array, call, is_host
from torchclust.dynamics._autoregression import AR1
from torchclust.dynamics._base import Kernel, LatentDynamics
from torchclust.dynamics._chains import Dynamics, Potentials, divergence, normalizer, smooth

_CELLS_PER_PIECE = 1 << 16


class Process(NamedTuple):
    """A prior, its potentials, and the posterior that they make.

    Latents in one chain have a joint posterior. In a chain each, they have one that factorises.
    """

    kernel: Kernel
    potentials: Potentials
    mean: Tensor  # (chains, bins, latents)
    covariance: Tensor  # (chains, bins, latents, latents)
    divergence: Tensor  # (chains,): from the prior
    better_kernel: Kernel  # where the bound's gradient points

    @property
    def size(self) -> int:
        """The number of latents, over all chains."""
        return self.mean.shape[0] * self.mean.shape[2]

    @property
    def is_factorised(self) -> bool:
        return self.mean.shape[0] > 1

    @property
    def paths(self) -> Tensor:
        """The (bins, latents) means."""
        return self.mean.transpose(0, 1).flatten(1).double()

    @property
    def variances(self) -> Tensor:
        """Of shape (bins, latents)."""
        return self.covariance.diagonal(dim1=2, dim2=3).transpose(0, 1).flatten(1).double()

    def variance_along(self, weights: Tensor) -> Tensor:
        """The (bins,) variance of a weighted sum of the latents."""
        per_chain = weights.view(len(self.mean), -1)
        return torch.einsum("ctij,ci,cj->t", self.covariance.double(), per_chain, per_chain)

    def joined(self) -> Process:
        """The same posterior as one chain."""
        if not self.is_factorised:
            return self
        if not self.mean.stride(1):  # it is at rest, and goes on taking no memory
            return resting(self.kernel.transposed(), self.mean.shape[1])
        precision, shift = self.potentials
        potentials = Potentials(torch.diag_embed(precision[..., 0, 0].T)[None], shift.permute(2, 1, 0))
        moments = self.paths[None], torch.diag_embed(self.variances)[None], self.divergence.sum(0, keepdim=True)
        return Process(self.kernel.transposed(), potentials, *moments, self.better_kernel.transposed())

    def double(self) -> Process:
        return trees.mapped(self, Tensor.double)

    def single(self) -> Process:
        """With what it has per bin in float32."""
        potentials = self.stripped().potentials
        return self._replace(potentials=potentials, mean=self.mean.float(), covariance=self.covariance.float())

    def stripped(self) -> Process:
        """Only what the rest follows from. ``compacted`` gives that back."""
        rounded = Potentials(*(each.float() for each in self.potentials))
        return self._replace(potentials=rounded, mean=self.mean[:, :0], covariance=self.covariance[:, :0])

    def take(self, chains: Tensor) -> Process:
        return trees.mapped(self, lambda values: values[chains])

    def followed_by(self, *others: Process) -> Process:
        """One batch of this process's chains, and then the others'."""
        return trees.zipped([self, *others], torch.cat)

    def scaled(self, factor: Tensor) -> Process:
        """The same process in other units: every latent times its factor."""
        factor = factor.view(self.kernel.variance.shape)
        vector = factor[:, None]
        matrix = vector[..., None] * vector[..., None, :]
        square = factor**2
        return Process(
            self.kernel._replace(variance=self.kernel.variance * square),
            Potentials(self.potentials.precision / matrix, self.potentials.shift / vector),
            self.mean * vector,
            self.covariance * matrix,
            self.divergence,
            self.better_kernel._replace(variance=self.better_kernel.variance * square),
        )


def as_chain(kernel: Kernel, potentials: Potentials) -> tuple[Dynamics, Potentials]:
    """The prior over the whole state, and the potentials padded with zeros beyond the latents' values."""
    dynamics = kernel.chain()
    hidden = dynamics.noise.shape[-1] - kernel.decay.shape[-1]
    if not hidden:
        return dynamics, potentials
    pad = torch.nn.functional.pad
    return dynamics, Potentials(pad(potentials.precision, (0, hidden, 0, hidden)), pad(potentials.shift, (0, hidden)))


def has_own_loop(dynamics: LatentDynamics, size: int) -> bool:
    """Whether ``solved_in_loops`` serves chains of so many latents."""
    return type(dynamics) is AR1 and 0 < size <= loops.LARGEST


def _has_own_solver(kernel: Kernel, potentials: Potentials) -> bool:
    return has_own_loop(kernel.dynamics, kernel.decay.shape[1]) and is_host(*potentials, kernel.decay, kernel.variance)


def _solved(given: tuple[np.ndarray, ...], first: np.ndarray, n_sums: int) -> tuple[np.ndarray, ...]:
    """From the first four arguments of ``loops.solve``, not yet flat, to the last four."""
    decay, variance, precision, shift = given
    chains, bins, size = shift.shape
    given = decay, variance, precision.reshape(chains, bins * size * size), shift.reshape(chains, bins * size)
    results = (
        np.empty(given[3].shape),
        np.empty(given[2].shape),
        np.zeros((chains, n_sums * size)),
        np.empty((chains, 2)),
    )
    count = 1 + _CELLS_PER_PIECE // (bins * size)

    def solve_some(start: int) -> None:
        own = slice(start, start + count)
        loops.solve(*[each[own] for each in given], first, *[each[own] for each in results])

    if chains <= count:
        loops.solve(*given, first, *results)
    else:
        parallel.each(solve_some, range(0, chains, count))
    return results


def solved_in_loops(
    decay: np.ndarray, variance: np.ndarray, precision: np.ndarray, shift: np.ndarray, first: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The mean, the covariance and the divergence of small AR(1) chains; and a better decay and variance, stacked."""
    chains, bins, size = shift.shape
    mean, covariance, sums, totals = _solved((decay, variance, precision, shift), first, len(loops.SUMS))
    sums = sums.reshape(chains, len(loops.SUMS), size)
    better = loops.improved(decay, variance, sums, bins, int(np.count_nonzero(first)))
    return mean.reshape(shift.shape), covariance.reshape(precision.shape), totals[:, 1], better


def _inferred(kernel: Kernel, potentials: Potentials, first: Tensor) -> Process:
    size = kernel.decay.shape[-1]
    state = smooth(*as_chain(kernel, potentials), first)
    values = state._replace(mean=state.mean[..., :size], covariance=state.covariance[..., :size, :size])
    better = kernel.improved(state, first)
    return Process(kernel, potentials, values.mean, values.covariance, divergence(potentials, values), better)


def infer(kernel: Kernel, potentials: Potentials, first: Tensor) -> Process:
    """Combine a prior with potentials."""
    if _has_own_solver(kernel, potentials):
        mean, covariance, kl, learned = call(solved_in_loops, kernel.decay, kernel.variance, *potentials, first)
        return Process(kernel, potentials, mean, covariance, kl, Kernel(learned[0], learned[1], *kernel[2:]))
    return _inferred(kernel, potentials, first)


def mean_solver(kernel: Kernel, precision: Tensor, first: Tensor) -> Callable[[Tensor], Tensor]:
    """From a (chains, bins) shift to the means, for chains of one latent each whose precision stays the same."""
    if not _has_own_solver(kernel, Potentials(precision, precision)):
        return lambda shift: infer(kernel, Potentials(precision, shift[..., None]), first).mean[..., 0]
    prior = kernel.decay[:, 0], kernel.variance[:, 0]
    pivots = call(loops.pivots, *prior, precision[..., 0, 0], first)
    return lambda shift: call(loops.means, *prior, pivots, shift, first)


def log_normalizer(kernel: Kernel, potentials: Potentials, first: Tensor) -> Tensor:
    """For each chain, the log of the prior expectation of its potentials."""
    if not _has_own_solver(kernel, potentials):
        return normalizer(*as_chain(kernel, potentials), first)
    given = tuple(map(as_array, (kernel.decay, kernel.variance, *potentials)))
    return torch.from_numpy(_solved(given, as_array(first), 0)[3][:, 0])


def resting(kernel: Kernel, bins: int) -> Process:
    """A process that has seen no data. It is the same in every bin, and takes no memory."""
    chains = len(kernel.variance)

    def in_every_bin(values: Tensor) -> Tensor:
        return values[:, None].expand(chains, bins, *values.shape[1:])

    covariance = torch.diag_embed(kernel.variance)
    zeros = in_every_bin(0 * kernel.variance)
    potentials = Potentials(in_every_bin(0 * covariance), zeros)
    return Process(kernel, potentials, zeros, in_every_bin(covariance), zeros.new_zeros(chains), kernel)


def compacted(process: Process, first: Tensor) -> Process:
    """In float32, with the moments that its rounded potentials give; unchanged if it is that already."""
    if process.mean.dtype == torch.float32 and process.mean.shape == process.potentials.shift.shape:
        return process
    rounded = process.stripped().potentials
    if not process.size:
        return process._replace(potentials=rounded, mean=rounded.shift, covariance=rounded.precision)
    solved = infer(process.kernel, Potentials(*(each.double() for each in rounded)), first)
    return process._replace(potentials=rounded, mean=solved.mean, covariance=solved.covariance).single()
