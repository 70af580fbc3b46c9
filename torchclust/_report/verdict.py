"""The opening of the report: what was found, and how far it is beyond chance."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torchclust._report import markup
from torchclust._utils.errors import listing
from torchclust.base._estimator import Estimator
from torchclust.base._populations import PopulationEstimator
from torchclust.base._views import FitView
from torchclust.evaluation import Stability, Validation

_ODDS = math.log(20)
STRONG, _MODERATE, _CHANCE, _UNTESTED = "strong", "moderate", "no more than chance", "not tested"
_MEANING = (
    "The evidence is the log of the odds that a population's neurons fire together again and again, against each "
    "having arbitrary timing; 3 nats are odds of 20 to 1. It is strong if it also exceeds what chance could give by "
    "picking the best of all sets of so many neurons, and moderate if it does not. It says that the members depend on "
    "each other, and not that the borders between populations are sharp."
)


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def strengths(fit: PopulationEstimator) -> list[str]:
    """A word for each population's evidence."""
    view = FitView(fit)
    sizes = np.bincount(fit.labels_)
    words = []
    for label in view.populations:
        choices = 0.0 if view.result.labels_given else math.log(math.comb(len(fit.labels_), int(sizes[label])))
        found = fit.evidence_[label]
        words.append(
            _UNTESTED
            if np.isnan(found)
            else STRONG
            if found > _ODDS + choices
            else _MODERATE
            if found > _ODDS
            else _CHANCE
        )
    return words


def headline(fit: Estimator) -> str:
    view = FitView(fit)
    rows = _counted(len(fit.labels_), view.item)
    count = len(view.populations)
    if not count:
        return f"Found no {view.group}s: none of the {rows} could be shown to work with another."
    found = f"{'Your labels make' if view.result.labels_given else 'Found'} {_counted(count, view.group)} among {rows}"
    if not isinstance(fit, PopulationEstimator):
        return f"{found}."
    apart = int(fit.independent_.sum())
    distinct = f"Found {view.distinct_groups}. " * bool(view.distinct_groups)
    found = found.replace("Found", "That makes") if distinct else found
    return f"{distinct}{found}; " + (
        f"{apart:,} {'is' if apart == 1 else 'are'} in none." if apart else "every neuron is in one."
    )


def _evidence_sentence(fit: PopulationEstimator) -> list[str]:
    words = strengths(fit)
    labels = np.array(FitView(fit).populations)
    if not words or _UNTESTED in words:
        return ["This fit has not been tested against chance. Fit it again to see what passes."] * bool(words)
    if len(set(words)) == 1:
        return [f"The evidence against chance is {words[0]}{' for each' * (len(words) > 1)}."]
    parts = (
        f"{word} for {words.count(word)}"
        + f" (labels {listing(labels[np.array(words) == word].tolist())})" * (word != STRONG)
        for word in (STRONG, _MODERATE, _CHANCE)
        if word in words
    )
    return [f"The evidence against chance is {'; '.join(parts)}."]


def _table(fit: Estimator, stability: Stability | None) -> str:
    """The independent neurons come last."""
    view = FitView(fit)
    members = [fit.labels_ == k for k in range(fit.n_clusters_)]
    is_none = np.arange(fit.n_clusters_) == view.independent_label
    columns: dict[str, Any] = {
        view.group: [f"none (label {k})" if none else k for k, none in enumerate(is_none)],
        f"{view.item}s": [int(rows.sum()) for rows in members],
    }
    if isinstance(fit, PopulationEstimator):
        words = dict(zip(view.populations, strengths(fit), strict=True))
        columns["evidence against chance"] = [words.get(k, "") for k in range(fit.n_clusters_)]
        columns["in nats"] = fit.evidence_
    probability = [view.columns["probability"][rows].mean() for rows in members]
    columns["mean probability"] = np.where(is_none, np.nan, np.round(probability, 2))
    if stability is not None:
        columns["stability"] = stability.clusters
    columns |= view.cluster_columns
    if view.item == "neuron":
        columns["units"] = [listing(fit.unit_ids_[rows].tolist(), 6) for rows in members]
    order = np.argsort(is_none, kind="stable")
    return markup.table({name: [column[k] for k in order] for name, column in columns.items()})


def opening(fit: Estimator, stability: Stability | None) -> str:
    view = FitView(fit)
    heading, _, *rest = fit.summary().split("\n")
    details = [line for line in rest if line not in view.warnings]
    is_tested = isinstance(fit, PopulationEstimator) and fit.n_populations_ > 0
    evidence = _evidence_sentence(fit) if isinstance(fit, PopulationEstimator) else []
    finding = markup.paragraphs([headline(fit), *evidence]) + markup.paragraphs(details, "quiet")
    return (
        markup.paragraphs([f"{heading} Fitted in {view.result.seconds:.1f} s."], "quiet")
        + markup.paragraphs(view.warnings, "warning")
        + f'<div class="finding">{finding}</div>'
        + (_table(fit, stability) if view.populations else "")
        + markup.paragraphs([_MEANING] * is_tested, "quiet")
    )


def checks(held_out: Validation | None, stability: Stability | None) -> str:
    parts = []
    if held_out is not None:
        parts.append(markup.paragraphs(["Prediction of hidden stretches from the other neurons; higher is better."]))
        parts.append(markup.table({"grouping": held_out.settings, "bits per spike or event": held_out.scores.mean(1)}))
    if stability is not None:
        sentences = (
            f"Refits on two halves of the data agree with an adjusted Rand index of {stability.halves.mean():.2f} "
            "(0 is chance, 1 is identical). "
            f"{np.sum(stability.neurons >= 0.75)} of {len(stability.neurons)} neurons stay "
            "in their cluster in at least three quarters of the refits. "
            "A cluster's stability, above, is its overlap with its match."
        )
        parts.append(markup.paragraphs([sentences]))
    return markup.section("Does it hold up?", *parts)
