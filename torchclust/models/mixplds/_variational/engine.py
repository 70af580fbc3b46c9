"""The stages of a variational mixPLDS fit (section 2.4 of the paper).

1. ``scout``: MixDPFA's search proposes a partition. The neurons that it finds independent are set aside, unless a
   rough fit of its groups predicts them.
2. ``propose``: fits of uncoupled groups compete: from that partition, and from subspace clustering into as many groups
   as the best fit has, and into one more. The best is divided where it holds coupled groups.
3. ``refine``: variational EM from the best, with the groups coupled.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust._utils import pace
from torchclust._utils.summaries import by_size
from torchclust._utils.types import Plain
from torchclust.data._counts import Counts
from torchclust.inference._engine import Engine, sorted_image, terms_of
from torchclust.likelihoods import Likelihood, NegativeBinomial, Poisson
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixplds._variational import completing, em, independent, scout
from torchclust.models.mixplds._variational.candidates import MOST_GROUPS, Fitter
from torchclust.models.mixplds._variational.coefficients import Data, Group
from torchclust.models.mixplds._variational.groups import Fit, tolerance
from torchclust.models.mixplds._variational.settings import Settings
from torchclust.models.mixplds.state import State, with_emission

_MOST_ROUNDS = 100
_ITERATIONS_PER_ROUND = 5
_DISPERSION_COST = 1.5  # nats per neuron; chance alone gains a third of that


class Progress(NamedTuple):
    stage: str
    rounds: int = 0  # within the stage
    state: State | None = None  # of the neurons that are placed
    bound: float = -math.inf
    converged: bool = True
    proposal: np.ndarray | None = None  # the scout's labels, with -1 for the independent neurons
    cut_into: int = 0  # the most groups that subspace clustering has been asked for


class DualVariational(Engine[Progress]):
    """Fits mixPLDS by variational EM."""

    def __init__(self, counts: Counts, settings: Settings) -> None:
        self.full = counts
        self.settings = settings
        is_given = settings.start is not None and settings.fixed_number is not None
        self._scout = None if is_given or settings.fixed_number == 1 else scout.scout(counts, settings.seed)
        self.progress = Progress("propose" if self._scout is None else "scout")

    @property
    def stage(self) -> str:
        return self.progress.stage

    @property
    def placed(self) -> np.ndarray:
        """The rows of the neurons that are in groups."""
        proposal = self.progress.proposal
        if proposal is None or self.settings.fixed_number is not None:
            return np.arange(self.full.n_neurons)
        return np.flatnonzero(proposal >= 0)

    @property
    def is_empty(self) -> bool:
        return not len(self.placed)

    @cached_property
    def fitter(self) -> Fitter:
        return Fitter(self._taken(self.placed), self.settings)

    def to(self, device: torch.device) -> None:
        super().to(device)
        if self._scout is not None:
            self._scout.to(torch.device("cpu") if self._scout.is_small else device)
        if device != self.full.device:
            self.full = self.full.to(device)
            vars(self).pop("fitter", None)

    def dump(self) -> Plain:
        return super().dump() | ({"search": self._scout.dump()} if self._scout and self.stage == "scout" else {})

    def restore(self, stored: Plain) -> None:
        """Format 2 holds another search as ``scout``. Today's then begins anew."""
        if self._scout is not None and "search" in stored:
            self._scout.restore(stored["search"])
        own = {name: value for name, value in stored.items() if name not in ("search", "scout")}
        super().restore(own | {"state": stored["state"] and with_emission(stored["state"], self.full.n_neurons)})

    def picture(self, labels: np.ndarray | None = None) -> np.ndarray:
        if self.progress.state is None:
            assert self._scout is not None
            return self._scout.picture()
        own = self.progress.state.labels.cpu().numpy()
        if labels is not None:  # a user's sampler labels the independent neurons too
            own = labels if len(labels) == len(own) else labels[self.placed]
        return sorted_image(self.fitter.data.counts.cpu().numpy(), own)

    def sizes(self) -> np.ndarray:
        if self.progress.state is None:
            return np.zeros(0) if self._scout is None else self._scout.sizes()
        return self.progress.state.responsibilities.sum(0).cpu().numpy()

    def tags(self, figures: dict[str, float]) -> dict[str, float]:
        """The first search is of another model, and of all neurons."""
        if (state := self.progress.state) is None:
            return {"first_search_bound": figures["bound"], "clusters": figures["clusters"]}
        data = self.fitter.data
        partition = self.settings.prior.log_prob(self.sizes())
        return figures | terms_of(figures["bound"], em.log_likelihood(data, state), partition, float(data.spikes.sum()))

    def step(self) -> dict[str, float]:
        self.progress = self.progress._replace(rounds=self.progress.rounds + 1)
        if self.stage == "scout":
            return self._search()
        self.progress = self._propose() if self.stage == "propose" else self._refine()
        assert self.progress.state is not None
        return {"bound": self.progress.bound, "clusters": len(self.progress.state.dims)}

    def _search(self) -> dict[str, float]:
        assert self._scout is not None
        figures = self._scout.step()
        if scout.has_decided(self._scout):
            self.progress = self._with_proposal()
            self._scout.forget()
        return {name: figures[name] for name in ("bound", "clusters")}

    def _with_proposal(self) -> Progress:
        assert self._scout is not None
        proposal = self._scout.labels()
        is_empty = self.settings.fixed_number is None and proposal.max() < 0
        if self.settings.fixed_number is None and proposal.min() < 0 <= proposal.max():
            proposal = self._completed(proposal)
        return self.progress._replace(proposal=proposal, rounds=0, stage="done" if is_empty else "propose")

    def _completed(self, proposal: np.ndarray) -> np.ndarray:
        inside, outside = (self._taken(np.flatnonzero(rows)) for rows in (proposal >= 0, proposal < 0))
        labels = np.minimum(by_size(proposal[proposal >= 0]), MOST_GROUPS - 1)
        fitter = Fitter(inside, self.settings)
        state = fitter.rough(labels).state
        group = Group.on(Data.of(outside), outside, state.emission.likelihood, state.moments.mean[0, :, :0])
        result = proposal.copy()
        result[proposal >= 0] = labels
        result[proposal < 0] = completing.completed(fitter.data, state, group, self.settings.nonnegative)
        return result

    def _taken(self, rows: np.ndarray) -> Counts:
        return self.full.take(torch.from_numpy(rows).to(self.full.device))

    def past_search(self) -> DualVariational:
        """Where a trainer has stopped the search, a copy that takes its partition so far. This one can still resume."""
        if self.stage != "scout":
            return self
        engine = copy.copy(self)
        engine.progress = self._with_proposal()._replace(converged=False)
        return engine

    def _given_starts(self) -> list[np.ndarray]:
        """The user's partition and the scout's. A neuron that has to be placed begins in the largest group."""
        starts = [] if self.settings.start is None else [self.settings.start[self.placed]]
        if (proposal := self.progress.proposal) is not None and proposal.max() >= 0:
            starts.append(np.where(proposal < 0, np.bincount(proposal[proposal >= 0]).argmax(), proposal)[self.placed])
        starts = [np.minimum(by_size(labels), MOST_GROUPS - 1) if self._scout else labels for labels in starts]
        return [labels for labels in starts if labels.max() + 1 >= (self.settings.fixed_number or 1)]

    def _next_cut(self, progress: Progress) -> int | None:
        """The number of groups that subspace clustering should look for next, if any."""
        if self._scout is None and progress.state is not None:
            return None
        present = (self.settings.fixed_number or 1) if progress.state is None else len(progress.state.dims)
        groups = max(present, progress.cut_into + 1)
        is_possible = groups <= len(self.placed) and self.settings.prior.log_v(groups, groups) > -math.inf
        return groups if is_possible and groups <= max(present, min(present + 1, MOST_GROUPS)) else None

    def _propose(self) -> Progress:
        progress = self.progress
        given = self._given_starts()
        starts = given[progress.rounds - 1 : progress.rounds]
        if not starts and (groups := self._next_cut(progress)):
            starts = self.fitter.cuts(groups)
            progress = progress._replace(cut_into=groups)
        fit = self.fitter.challenged(None if progress.state is None else Fit(progress.state, progress.bound), starts)
        progress = progress._replace(**fit._asdict())
        if progress.rounds < len(given) or self._next_cut(progress):
            return progress
        state = self.fitter.divided(fit.state) if self.settings.fixed_number is None else fit.state
        return progress._replace(stage="refine", rounds=0, **self._with_best_likelihood(state)._asdict())

    def _iterated(self, state: State, times: int, relabel: bool = False) -> Fit:
        """With ``relabel``, the first round may change the responsibilities."""
        settings = self.settings
        for done in pace.counted(range(times), "rounds of EM"):
            state = em.iterate(self.fitter.data, state, settings.prior, settings.nonnegative, relabel and not done)
        return Fit(state, em.bound(self.fitter.data, state, settings.prior))

    def _with_best_likelihood(self, state: State) -> Fit:
        """Keep overdispersion only if it pays, unless the user has decided."""
        fit = self._iterated(state, 0)
        if self.settings.likelihood is not None:
            return fit
        poisson = self._iterated(
            state._replace(emission=Emission.initial(Poisson(), len(self.placed), self.full.device)), 0
        )
        gain = fit.bound - poisson.bound
        if len(self.placed) < self.full.n_neurons:
            gain += self.unplaced(state).bound - self.unplaced(poisson.state).bound
        return fit if gain > _DISPERSION_COST * self.full.n_neurons else poisson

    def unplaced(self, state: State) -> Fit:
        """The independent neurons, under the likelihood of the others' state."""
        others = self._taken(np.setdiff1d(np.arange(self.full.n_neurons), self.placed))
        return independent.fitted(others, state.emission.likelihood, state.baseline_prior)

    def all_independent(self) -> Fit:
        """The fit where there is no group."""

        def under(likelihood: Likelihood) -> Fit:
            return independent.fitted(self.full, likelihood, float(self.full.log_mean.mean()))

        if self.settings.likelihood is not None:
            return under(self.settings.likelihood)
        dispersed, poisson = under(NegativeBinomial()), under(Poisson())
        return dispersed if dispersed.bound - poisson.bound > _DISPERSION_COST * self.full.n_neurons else poisson

    def _refine(self) -> Progress:
        progress = self.progress
        assert progress.state is not None
        fit = self._iterated(progress.state, _ITERATIONS_PER_ROUND, relabel=not self.settings.frozen)
        settled = fit.bound - progress.bound < _ITERATIONS_PER_ROUND * tolerance(self.fitter.data.counts.numel())
        progress = progress._replace(**fit._asdict()) if fit.bound > progress.bound else progress
        is_over = settled or progress.rounds >= _MOST_ROUNDS
        return progress._replace(stage="done", converged=settled) if is_over else progress

    def outcome(self) -> tuple[Fit, Tensor] | None:
        """The placed neurons' fit, with each in its most probable group, and their memberships; None without any."""
        if not len(self.placed):
            return None
        state = self.progress.state
        if state is None:
            number = self.settings.fixed_number
            state = self.fitter.rough((self.fitter.cuts(number) if number else self._given_starts())[-1]).state
        membership = self.fitter.membership(state)
        labels = membership.argmax(1)
        if len(labels.unique()) < len(state.dims) or torch.equal(labels, state.labels):
            return self._iterated(state, 0), membership
        state = state._replace(responsibilities=torch.nn.functional.one_hot(labels).double())
        state = em.improve_coefficients(self.fitter.data, state, self.settings.nonnegative, 3)[0]
        return self._iterated(state, 3), membership
