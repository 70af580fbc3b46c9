"""A ``Process`` as NumPy arrays, for work on the CPU that is too small to pay for tensors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchclust._utils.host import as_doubles
from torchclust.dynamics._base import Kernel, LatentDynamics
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import Process, has_own_loop, infer, solved_in_loops


def _stacked(kernel: Kernel) -> np.ndarray:
    own = as_doubles(kernel.shape).transpose(2, 0, 1) if kernel.dynamics.parameters else ()
    return np.array([as_doubles(kernel.decay), as_doubles(kernel.variance), *own])


def _kernel(stacked: np.ndarray, dynamics: LatentDynamics) -> Kernel:
    decay, variance, shape = map(torch.from_numpy, (stacked[0], stacked[1], stacked[2:].transpose(1, 2, 0)))
    return Kernel(decay, variance, shape, dynamics)


class Chains(NamedTuple):
    """The fields of ``Process``, in float64. A kernel stacks the decay, the variance and the dynamics' own."""

    kernel: np.ndarray  # (parameters, chains, latents)
    better_kernel: np.ndarray
    precision: np.ndarray
    shift: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    divergence: np.ndarray
    dynamics: LatentDynamics
    source: Process | None = None  # what these were made of

    @classmethod
    def of(cls, process: Process) -> Chains:
        tensors = *process.potentials, process.mean, process.covariance, process.divergence
        precision, shift, mean, covariance, divergence = map(as_doubles, tensors)
        kernels = _stacked(process.kernel), _stacked(process.better_kernel)
        return cls(*kernels, precision, shift, mean, covariance, divergence, process.kernel.dynamics, process)

    def process(self) -> Process:
        return self.source or Process(
            _kernel(self.kernel, self.dynamics),
            Potentials(torch.from_numpy(self.precision), torch.from_numpy(self.shift)),
            torch.from_numpy(self.mean),
            torch.from_numpy(self.covariance),
            torch.from_numpy(self.divergence),
            _kernel(self.better_kernel, self.dynamics),
        )

    @property
    def _per_chain(self) -> tuple[np.ndarray, ...]:
        kernels = self.kernel.swapaxes(0, 1), self.better_kernel.swapaxes(0, 1)
        return *kernels, self.precision, self.shift, self.mean, self.covariance, self.divergence

    def take(self, chains: np.ndarray) -> Chains:
        kernels = self.kernel.take(chains, 1), self.better_kernel.take(chains, 1)
        return Chains._make((*kernels, *(values[chains] for values in self._per_chain[2:]), self.dynamics, None))

    def overwrite(self, chains: np.ndarray, other: Chains) -> None:
        for ours, theirs in zip(self._per_chain, other._per_chain, strict=True):
            ours[chains] = theirs

    def kernel_after(self, step: float) -> np.ndarray:
        """This share of the way to the better one."""
        if step in (0, 1):
            return self.better_kernel if step else self.kernel
        return self.kernel + step * (self.better_kernel - self.kernel)

    def scaled(self, factor: np.ndarray) -> Chains:
        """One chain in other units: every latent times its factor."""
        of_kernel = np.ones(self.kernel.shape)
        of_kernel[1] = factor * factor
        # With the latents' axes flat and repeated, NumPy's inner loop is long.
        vector = np.tile(factor, self.mean.shape[1]).reshape(self.mean.shape)
        matrix = np.tile(np.outer(factor, factor).ravel(), self.mean.shape[1]).reshape(self.covariance.shape)
        return self._replace(
            kernel=self.kernel * of_kernel,
            better_kernel=self.better_kernel * of_kernel,
            precision=self.precision / matrix,
            shift=self.shift / vector,
            mean=self.mean * vector,
            covariance=self.covariance * matrix,
            source=None,
        )

    def inferred(self, kernel: np.ndarray, precision: np.ndarray, shift: np.ndarray, first: np.ndarray) -> Chains:
        """``infer`` under the same dynamics."""
        if not has_own_loop(self.dynamics, shift.shape[2]):
            potentials = Potentials(torch.from_numpy(precision), torch.from_numpy(shift))
            process = infer(_kernel(kernel, self.dynamics), potentials, torch.from_numpy(first))
            return Chains.of(process)._replace(source=None)
        mean, covariance, divergence, better = solved_in_loops(kernel[0], kernel[1], precision, shift, first)
        return Chains(kernel, better, precision, shift, mean, covariance, divergence, self.dynamics)
