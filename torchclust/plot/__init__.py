"""Plots of a fit. Each takes matplotlib axes, makes its own if given none, and returns them."""

from __future__ import annotations

from torchclust.plot._clusters import against, comparison, convergence, positions, similarity
from torchclust.plot._findings import activity, correlations, event_averages, reactivation, tuning
from torchclust.plot._populations import influence, latents, raster, rates
from torchclust.plot._responses import response_parameters, response_rasters, responses
from torchclust.plot._waveforms import features, presence, templates

__all__ = [
    "activity",
    "against",
    "comparison",
    "convergence",
    "correlations",
    "event_averages",
    "features",
    "influence",
    "latents",
    "positions",
    "presence",
    "raster",
    "rates",
    "reactivation",
    "response_parameters",
    "response_rasters",
    "responses",
    "similarity",
    "templates",
    "tuning",
]
