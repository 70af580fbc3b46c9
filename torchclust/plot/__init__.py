"""Plots of a fit. Each takes matplotlib axes, makes its own if given none, and returns them."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure

from torchclust.plot._clusters import against, comparison, convergence, similarity
from torchclust.plot._populations import influence, latents, raster, rates
from torchclust.plot._responses import response_parameters, response_rasters, responses
from torchclust.plot._waveforms import features, presence, templates

__all__ = [
    "against",
    "comparison",
    "convergence",
    "features",
    "influence",
    "latents",
    "presence",
    "raster",
    "rates",
    "response_parameters",
    "response_rasters",
    "responses",
    "similarity",
    "templates",
]


def _overview(fit: Any, panels: tuple[str, ...]) -> Figure:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 2, figsize=(13, 9), layout="constrained")
    for name, ax in zip(panels[:4], axes.flat, strict=True):
        globals()[name](fit, ax=ax)
    return figure
