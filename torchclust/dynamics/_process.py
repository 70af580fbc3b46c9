"""The posterior of stationary latents: their prior times a Gaussian potential per bin."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchclust._utils import trees
from torchclust.dynamics._base import Kernel
from torchclust.dynamics._chains import Dynamics, Potentials, divergence, smooth


class Process(NamedTuple):
    """A prior, its potentials, and the posterior that they make."""

    kernel: Kernel
    potentials: Potentials
    mean: Tensor  # (chains, bins, latents)
    covariance: Tensor  # (chains, bins, latents, latents)
    divergence: Tensor  # (chains,): from the prior
    better_kernel: Kernel  # where the bound's gradient points

    @property
    def size(self) -> int:
        return self.mean.shape[-1]

    def take(self, chains: Tensor) -> Process:
        return trees.mapped(self, lambda values: values[chains])

    def followed_by(self, *others: Process) -> Process:
        """One batch of this process's chains, and then the others'."""
        return trees.zipped([self, *others], torch.cat)

    def scaled(self, factor: Tensor) -> Process:
        """The same process in other units: every latent times its factor."""
        square = factor[:, None] * factor
        return Process(
            self.kernel._replace(variance=self.kernel.variance * factor**2),
            Potentials(self.potentials.precision / square, self.potentials.shift / factor),
            self.mean * factor,
            self.covariance * square,
            self.divergence,
            self.better_kernel._replace(variance=self.better_kernel.variance * factor**2),
        )


def as_chain(kernel: Kernel, potentials: Potentials) -> tuple[Dynamics, Potentials]:
    """The prior over the whole state, and the potentials padded with zeros beyond the latents' values."""
    dynamics = kernel.chain()
    hidden = dynamics.noise.shape[-1] - kernel.decay.shape[-1]
    if not hidden:
        return dynamics, potentials
    pad = torch.nn.functional.pad
    return dynamics, Potentials(pad(potentials.precision, (0, hidden, 0, hidden)), pad(potentials.shift, (0, hidden)))


def infer(kernel: Kernel, potentials: Potentials, first: Tensor) -> Process:
    """Combine a prior with potentials."""
    size = kernel.decay.shape[-1]
    state = smooth(*as_chain(kernel, potentials), first)
    values = state._replace(mean=state.mean[..., :size], covariance=state.covariance[..., :size, :size])
    better = kernel.improved(state, first)
    return Process(kernel, potentials, values.mean, values.covariance, divergence(potentials, values), better)


def resting(kernel: Kernel, bins: int) -> Process:
    """A process that has seen no data. It is the same in every bin, and takes no memory."""
    chains = len(kernel.variance)

    def in_every_bin(values: Tensor) -> Tensor:
        return values[:, None].expand(chains, bins, *values.shape[1:])

    covariance = torch.diag_embed(kernel.variance)
    zeros = in_every_bin(0 * kernel.variance)
    potentials = Potentials(in_every_bin(0 * covariance), zeros)
    return Process(kernel, potentials, zeros, in_every_bin(covariance), zeros.new_zeros(chains), kernel)
