"""The definition of DPnSSM with a time course for each type: its Pyro model and its guide.

label[i]               ~ drawn through the sticks
breadth[k], spread[k]  ~ one of BREADTHS, and one of DEVIATIONS
size[k, c]             ~ with the chance breadth[k] one of SIZES, and otherwise zero
course[k, c]           ~ GP(0, size K)        deviation[i, c] ~ GP(0, spread K)        gain[i] ~ one of GAINS
log odds in window w   = baseline[i, c] + gain[i] course[k, c, w] + deviation[i, c, w]
count[i, c, t]         ~ Binomial(draws, those log odds), to the power of 1 / inflation[i]

for neuron ``i`` of cluster ``k`` in condition ``c``. The baseline's prior is what the steps before the onset say.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchclust.dynamics._chains import Potentials
from torchclust.inference._guides import FreePotentials, Pair, parameter, picked
from torchclust.inference._sticks import StickBreaking
from torchclust.models.dpnssm._variational.courses import Course, Courses
from torchclust.models.dpnssm.model import observed_counts
from torchclust.models.dpnssm.state import BREADTHS, DEVIATIONS, GAINS, SIZES, Grid
from torchclust.priors import PartitionPrior


def _prior(grid: Grid) -> dist.Categorical:
    return dist.Categorical(logits=torch.tensor(grid.log_prior))


def _tilted(precision: Tensor, shift: Tensor) -> dist.MultivariateNormal:
    """A white vector under a Gaussian potential."""
    precision = precision + torch.eye(shift.shape[-1])
    return dist.MultivariateNormal(torch.linalg.solve(precision, shift[..., None])[..., 0], precision_matrix=precision)


class CoursePair(Pair):
    """``breadths``, ``sizes``, ``spreads`` and ``gains`` are positions in their grids, and ``courses`` and
    ``deviations`` the white vectors behind those processes. ``counts`` has the shape (neurons, conditions x steps).

    Given the rest, the guide's baselines and deviations are Laplace's approximation.
    """

    def __init__(
        self, table: Courses, courses: Sequence[Course] | None, responsibilities: np.ndarray, prior: PartitionPrior
    ) -> None:
        """Without ``courses``, the guide starts as the prior."""
        super().__init__()
        self.series = table.series
        self.parabolas = table.parabolas
        self.root = torch.tensor(table.windows.root)
        self.window = torch.tensor(table.windows.of_steps(table.series.counts.shape[1]))
        self.sticks = StickBreaking(prior, responsibilities.sum(0) * (courses is not None))
        self.label_logits = parameter(torch.tensor(responsibilities).clamp(min=1e-100).log())
        neurons, clusters = responsibilities.shape
        self.shape = clusters, table.series.n_conditions
        if courses is None:
            breadths = _prior(BREADTHS).probs.expand(clusters, -1)
            sizes = _prior(SIZES).probs[:, None].expand(clusters, -1, self.shape[1], -1)
            spreads = _prior(DEVIATIONS).probs.expand(clusters, -1)
            gains = _prior(GAINS).probs.expand(neurons, clusters, -1)
            shift = self.root.new_zeros(*self.shape, len(self.root))
            precision = torch.diag_embed(shift)
        else:
            breadths, sizes, precision, shift = (
                torch.tensor(np.stack([getattr(each, name) for each in courses]))
                for name in ("breadths", "sizes", "precision", "shift")
            )
            spreads = torch.eye(len(DEVIATIONS.values), dtype=torch.float64)[[each.deviation for each in courses]]
            gains = torch.tensor(np.stack([table.gains(np.arange(neurons), each) for each in courses], 1))
        self.breadth_logits, self.size_logits, self.spread_logits, self.gain_logits = (
            parameter(chances.clamp(min=1e-100).log()) for chances in (breadths, sizes, spreads, gains)
        )
        self.potentials = FreePotentials(Potentials(precision, shift))

    def _by_neuron(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values).unflatten(0, (-1, self.series.n_conditions))

    def _followed(self, sizes: Tensor, white: Tensor, cluster: Tensor, gain: Tensor) -> Tensor:
        """(neurons, conditions, windows) each neuron's gain times its type's course."""
        courses = torch.tensor(SIZES.values)[sizes].sqrt()[..., None] * white @ self.root.T
        return torch.tensor(GAINS.values)[gain][..., None, None] * picked(courses, cluster, 2)

    def _deviation_root(self, spread: Tensor) -> Tensor:
        return torch.tensor(DEVIATIONS.values)[spread].sqrt()[..., None, None] * self.root

    def model(self, observe: bool = True) -> Tensor:
        log_weights = self.sticks.model()
        white = dist.Normal(self.root.new_zeros(self.shape[1], len(self.root)), 1.0).to_event(2)
        with pyro.plate("clusters", self.sticks.n_clusters, dim=-1):
            logits = _prior(SIZES).logits[:, None].expand(-1, self.shape[1], -1)
            breadths = pyro.sample("breadths", _prior(BREADTHS))
            sizes = pyro.sample("sizes", dist.Categorical(logits=logits[breadths]).to_event(1))
            courses = pyro.sample("courses", white)
            spreads = pyro.sample("spreads", _prior(DEVIATIONS))
        with pyro.plate("neurons", self.series.n_neurons, dim=-1):
            cluster = self.sticks.cluster_of(pyro.sample("labels", dist.Categorical(logits=log_weights)))
            followed = self._followed(sizes, courses, cluster, pyro.sample("gains", _prior(GAINS)))
            chance = dist.Beta(*map(self._by_neuron, self.series.baseline_counts()))
            logit = dist.transforms.SigmoidTransform().inv
            baselines = pyro.sample("baselines", dist.TransformedDistribution(chance, [logit]).to_event(1))
            own = pyro.sample("deviations", white) @ self._deviation_root(picked(spreads, cluster, 0)).mT
            return observed_counts(self.series, (baselines[..., None] + followed + own)[..., self.window], observe)

    def _own_guide(self, followed: Tensor, root: Tensor) -> None:
        """The baseline with the deviation integrated out, and then the deviation given the baseline."""
        shift, precision = map(self._by_neuron, self.parabolas[1:])
        slope = shift - precision * torch.nn.functional.pad(followed, (1, 0))
        coupling = precision[..., 1:] @ root
        own_precision = root.mT.unsqueeze(-3) @ (precision[..., 1:, None] * root.unsqueeze(-3))
        own_shift = slope[..., 1:] @ root
        explained = _tilted(own_precision, coupling).loc
        variance = 1 / (precision.sum(-1) - (explained * coupling).sum(-1))
        measured = self._by_neuron(self.series.baselines)
        mean = measured + variance * (slope.sum(-1) - (explained * own_shift).sum(-1))
        offset = pyro.sample("baselines", dist.Normal(mean, variance.sqrt()).to_event(1)) - measured
        pyro.sample("deviations", _tilted(own_precision, own_shift - offset[..., None] * coupling).to_event(1))

    def guide(self, observe: bool = True) -> None:
        possible = self.sticks.guide()
        with pyro.plate("clusters", self.sticks.n_clusters, dim=-1) as clusters:
            breadths = pyro.sample("breadths", dist.Categorical(logits=self.breadth_logits))
            sizes = pyro.sample("sizes", dist.Categorical(logits=self.size_logits[clusters, breadths]).to_event(1))
            size = torch.tensor(SIZES.values)[sizes][..., None]
            precision, shift = self.potentials()
            courses = pyro.sample("courses", _tilted(size[..., None] * precision, size.sqrt() * shift).to_event(1))
            spreads = pyro.sample("spreads", dist.Categorical(logits=self.spread_logits))
        with pyro.plate("neurons", self.series.n_neurons, dim=-1) as neurons:
            label = pyro.sample("labels", dist.Categorical(logits=self.sticks.over_labels(self.label_logits, possible)))
            cluster = self.sticks.cluster_of(label)
            gain = pyro.sample("gains", dist.Categorical(logits=self.gain_logits[neurons, cluster]))
            self._own_guide(
                self._followed(sizes, courses, cluster, gain), self._deviation_root(picked(spreads, cluster, 0))
            )
