"""Each cluster's response, read from the variational beliefs or from the samples."""

from __future__ import annotations

from collections.abc import Iterable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from torchclust._utils import pace, summaries
from torchclust.base._result import Clustering
from torchclust.mcmc._diagnostics import shortest_interval
from torchclust.models.dpnssm._variational.courses import Course, Courses
from torchclust.models.dpnssm._variational.engine import Tabulated
from torchclust.models.dpnssm._variational.table import Belief, Table
from torchclust.models.dpnssm.state import DEVIATIONS, GAINS

_ENOUGH_SAMPLES = 20


class Responses(NamedTuple):
    """The fields of ``Details`` that depend on the engine."""

    values: np.ndarray
    interval: np.ndarray
    latencies: np.ndarray
    unresponsive: np.ndarray

    @classmethod
    def of(cls, beliefs: Iterable[Belief], steps: np.ndarray) -> Responses:
        fields = [(each.means(), each.interval(), steps[each.latency()], each.unresponsive) for each in beliefs]
        return cls(*map(np.concatenate, zip(*fields, strict=True)))


def of_each_neuron(table: Table) -> Responses:
    """From its own spikes alone."""
    neurons = np.arange(table.series.n_neurons)
    beliefs = (table.posterior(1.0 * (neurons == neuron)) for neuron in pace.counted(neurons, "neurons"))
    return Responses.of(beliefs, table.latencies.steps)


class TimeCourses(NamedTuple):
    mean: np.ndarray  # (responses, steps) in log odds
    sd: np.ndarray
    spreads: np.ndarray  # (clusters,) the standard deviation of the members' own deviations
    gains: np.ndarray  # (neurons,)


def time_courses(table: Courses, courses: list[Course], labels: np.ndarray) -> tuple[TimeCourses, np.ndarray]:
    """The types' courses, and the (rows, 1 + steps) fitted log odds, of which the first are those before the onset."""
    series = table.series
    window = table.windows.of_steps(series.counts.shape[1])
    root = table.windows.root[window]
    gains = np.zeros(len(labels))
    paths = np.zeros((len(labels), series.n_conditions, 1 + root.shape[1]))
    for k, course in enumerate(courses):
        members = np.flatnonzero(labels == k)
        gains[members] = table.gains(members, course) @ GAINS.values
        paths[members] = table.paths(members, course)
    mean = np.concatenate([course.mean for course in courses]) @ root.T
    square = (root @ np.concatenate([course.square for course in courses]) * root).sum(2)
    spreads = np.sqrt(DEVIATIONS.values[[course.deviation for course in courses]])
    log_odds = series.baselines[:, None] + paths.reshape(len(series.counts), -1)[:, np.append(0, 1 + window)]
    return TimeCourses(mean, np.sqrt((square - mean**2).clip(0)), spreads, gains), log_odds


def one_unresponsive_type(clustering: Clustering, table: Table) -> Clustering:
    """Clusters without any response are all alike, so it is the prior alone that divides them in a sample."""
    labels = clustering.labels
    is_still = np.array(
        [table.posterior(1.0 * (labels == k)).unresponsive.min() > 0.5 for k in range(labels.max() + 1)]
    )
    joined = summaries.by_size(np.where(is_still[labels], -1, labels))
    return clustering._replace(
        labels=joined, membership=clustering.membership @ (summaries.overlap(labels, joined) > 0)
    )


def averaged(snapshots: list[SimpleNamespace], labels: np.ndarray, start: Tabulated) -> Responses:
    """Appendix C: each cluster's parameters in the samples that hold it; if those are few, its best matches'.

    Where hardly a sample has a response, the table says what one would be like.
    """
    overlaps = np.array([summaries.overlap(labels, s.labels).max(1) for s in snapshots])
    matches = [summaries.matching(labels, s.labels) for s in snapshots]
    values = np.array([s.values[match] for s, match in zip(snapshots, matches, strict=True)])
    latencies = np.array([s.latencies[match] for s, match in zip(snapshots, matches, strict=True)])
    steps, _, responds = start.latencies
    tabulated = Responses.of([start.table.posterior(1.0 * (labels == k)) for k in range(labels.max() + 1)], steps)
    found = tabulated._replace(values=np.zeros((len(tabulated.values), values.shape[-1])))
    found.values[:, [0, -1]] = tabulated.values
    for response, (k, condition) in enumerate(np.ndindex(latencies.shape[1:])):
        is_exact = overlaps[:, k] == 1
        used = is_exact if is_exact.sum() >= _ENOUGH_SAMPLES else np.ones_like(is_exact)
        responding = used & responds[latencies[:, k, condition]]
        found.unresponsive[response] = 1 - responding.sum() / used.sum()
        if responding.sum() >= min(_ENOUGH_SAMPLES, used.sum()):
            draws = values[responding, k, condition]
            found.values[response] = draws.mean(0)
            found.interval[response] = shortest_interval(draws[:, 0], 0.95)
            found.latencies[response] = np.quantile(steps[latencies[responding, k, condition]], 0.5, method="lower")
    return found
