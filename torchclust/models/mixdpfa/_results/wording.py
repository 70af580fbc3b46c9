"""What a summary says of the kinds of population, and of what the test has left out."""

from __future__ import annotations

import numpy as np

from torchclust._dependence.screen import Remarks
from torchclust._utils.errors import listing
from torchclust.base._result import Timeline

# By the name that a fit stores: the word in the table, and the sentence. Only earlier releases wrote the last two.
KINDS = {
    "separate": ("separate", "Each is best described by signals of its own."),
    "gaps": ("graded", "They share signals, and differ in how they follow them, with clear gaps in between."),
    "resolution": (
        "graded",
        "They share signals, and blend into each other. This continuum is cut at resolution={resolution:g}; a lower "
        "value gives more populations.",
    ),
    "cloud": ("a whole block", "Its neurons vary together, with no sign of subgroups."),
    "given number": ("graded", "They share signals, and are cut into n_clusters groups by how they follow them."),
    "given labels": ("graded", "Shared signals describe them better than signals of their own."),
    "unfinished": ("only proposed", "The test suggests this, but the fit stopped before it had examined it."),
    "cohesive": ("a whole block", "Its neurons mostly follow one signal, so it is not cut."),
    "untested": ("not tested", "This fit is from before there was a test; fit again to see what passes it."),
}
_ORDINALS = ["first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth"]


def distinct_groups(labels: np.ndarray, distinct: np.ndarray) -> str:
    """Such as "2 distinct groups; the first is a continuum, cut into 5 pieces"; empty where there is no continuum."""
    pieces = [len(np.unique(labels[distinct == group])) for group in range(distinct.max() + 1)]
    if max(pieces, default=1) == 1:
        return ""
    if len(pieces) == 1:
        return f"1 distinct group; it is a continuum, cut into {pieces[0]} pieces"
    clauses = [
        f"{'the ' + _ORDINALS[group] if group < len(_ORDINALS) else f'group {group}'} is a continuum, "
        f"cut into {count} pieces"
        for group, count in enumerate(pieces)
        if count > 1
    ]
    return "; ".join([f"{len(pieces)} distinct groups", *clauses])


def _moment(line: Timeline, first: int, stop: int) -> str:
    begins = np.cumsum(line.lengths) - line.lengths
    trial = int(np.searchsorted(begins, first, "right")) - 1
    start = line.starts[trial] + (first - begins[trial]) * line.bin_width
    digits = max(0, -int(np.floor(np.log10(line.bin_width))))
    span = f"{start:.{digits}f} to {start + (stop - first) * line.bin_width:.{digits}f} s"
    return span + f" (trial {trial})" * (len(line.lengths) > 1)


def of_remarks(remarks: Remarks, line: Timeline, unit_ids: np.ndarray) -> list[str]:
    lines = []
    if len(remarks.moments):
        lines.append(
            f"Many units change at once at {listing([_moment(line, *each) for each in remarks.moments.tolist()])}. "
            "That does not recur, so it counts for no population. Look there for an artefact or a pause."
        )
    if remarks.padded:
        lines.append(
            f"In {remarks.padded:,} trial{'s' * (remarks.padded > 1)}, all units are silent at the start or the end. "
            "That was taken for padding, and counts for no population."
        )
    if len(remarks.duplicates):
        pairs = [f"{first} and {second}" for first, second in unit_ids[remarks.duplicates].tolist()]
        lines.append(
            f"Units {listing(pairs)} share most of their spikes, as the same neuron sorted twice would. "
            "Such a pair is no population."
        )
    return lines
