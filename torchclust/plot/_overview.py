"""The figure of ``Estimator.plot``."""

from __future__ import annotations

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from torchclust import plot
from torchclust.base._results import Results
from torchclust.base._views import FitView


def overview(fit: Results) -> Figure:
    panels = FitView(fit).panels[:4]
    figure, axes = plt.subplots(2, 2, figsize=(13, 9), layout="constrained")
    for name, ax in zip(panels, axes.flat, strict=True):
        getattr(plot, name)(fit, ax=ax)
    return figure
