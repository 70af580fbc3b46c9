"""The populations' time courses on the recording's clock."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import scipy.io

from torchclust._utils.errors import InputError
from torchclust._utils.files import atomically
from torchclust._utils.types import Unchecked
from torchclust.base._populations import PopulationEstimator
from torchclust.base._result import Timeline
from torchclust.base._views import PopulationView
from torchclust.data import _signals as signals
from torchclust.data._arrays import as_conditions
from torchclust.data._loading import onsets
from torchclust.data._recording import Recording
from torchclust.findings import _events
from torchclust.findings._behaviour import Correlations, correlations
from torchclust.findings._events import EventAverages


def bins_of(timeline: Timeline) -> signals.Bins:
    return signals.Bins(timeline.bin_width, timeline.lengths, timeline.starts)


class Courses:
    """One time course per population, from ``courses``. Any trials lie end to end.

    Attributes
    ----------
    populations : array of shape (populations,)
        Their labels. That of the independent neurons is left out.
    values : array of shape (populations, bins)
        As ``activity_``: the change in a typical member's log rate. NaN where no neuron was observed.
    times : array of shape (bins,)
        The centre of each bin on the recording's clock; within its trial, where the trials have no times.
    trials : array of shape (bins,)
        Each bin's trial, counted from 0.
    """

    def __init__(self, populations: np.ndarray, values: np.ndarray, timeline: Timeline) -> None:
        self._bins = bins_of(timeline)
        self._conditions = timeline.conditions
        self.populations = populations
        self.values = values if timeline.observed is None else np.where(timeline.observed, values, np.nan)
        self.times = self._bins.centres
        self.trials = self._bins.trials

    def around(
        self, events: Unchecked = None, window: tuple[float, float] | None = None, conditions: Unchecked = None
    ) -> EventAverages:
        """Average around events, or over the recording's own trials.

        Parameters
        ----------
        events
            Times in seconds, or a file of them; of (start, stop) pairs the starts count. Without any,
            the trials are averaged.
        window
            From and to, in seconds after each event. Without events, it is the one with which the trials were cut,
            and only sets the zero of ``times``.
        conditions
            A label for each event or trial, or the heading of a column in that file. Trials have the recording's
            by default.
        """
        if isinstance(events, str | os.PathLike):
            events, conditions = onsets(events, conditions)
        columns, times = _events.windows(self._bins, events, window)
        conditions = self._conditions if events is None and conditions is None else conditions
        return _events.averages(self.populations, self.values, columns, times, as_conditions(conditions, len(columns)))

    def correlate(self, behaviour: Unchecked) -> Correlations:
        """Correlate each population with some signals, and judge that against shifts in time.

        Parameters
        ----------
        behaviour
            A dict from names to signals: each a tuple ``(times, values)``, or a value per bin or per trial. Or a pandas
            or pynapple series or table; or a file, as ``"speed.csv"`` or ``"session.nwb:running_speed"``.
        """
        return correlations(self.populations, self.values, signals.on_bins(signals.gathered(behaviour), self._bins))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Write a ``.csv`` file with a row per bin, or a ``.mat`` file with the same columns as variables."""
        suffix = Path(path).suffix.lower()
        if suffix not in (".csv", ".mat"):
            raise InputError(f"Cannot tell the format from the name {Path(path).name!r}. End it in .csv or .mat.")
        columns = {"time": self.times, "trial": self.trials}
        columns["time_in_trial"] = self.times - self._bins.starts[self.trials]
        columns |= {f"population_{label}": row for label, row in zip(self.populations, self.values, strict=True)}
        with atomically(path, overwrite) as temporary, temporary.open("wb") as file:
            if suffix == ".mat":
                scipy.io.savemat(file, columns, do_compression=True, oned_as="column")
            else:
                formats = ["%.12g", "%d", "%.9g", *["%.5g"] * len(self.values)]
                np.savetxt(
                    file, np.column_stack(list(columns.values())), formats, ",", header=",".join(columns), comments=""
                )


def courses(fit: PopulationEstimator, recording: Recording | None = None) -> Courses:
    """The time courses of a ``MixDPFA`` or ``MixPLDS`` fit's populations.

    Given another ``recording`` of the same neurons, such as a later epoch, they are inferred in that one.

    Examples
    --------
    >>> from torchclust import MixDPFA, simulate
    >>> fit = MixDPFA(seed=0).fit(simulate.populations((6, 6), bins=1500, seed=0)[0])
    >>> courses(fit).values.shape
    (2, 1500)
    """
    if not isinstance(fit, PopulationEstimator):
        raise InputError(f"A {type(fit).__name__} has no time courses of populations. Give a MixDPFA or MixPLDS fit.")
    view = PopulationView(fit) if recording is None else PopulationView(fit).on(recording)
    labels = np.array(view.populations, np.int64)
    return Courses(labels, view.activity()[labels], view.timeline)
