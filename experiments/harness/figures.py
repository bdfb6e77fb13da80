"""The pictures. They use no pyplot, so they need no display and keep no global state."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = Mapping[str, Sequence[tuple[float | None, float | None]]]


def slices(title: str, estimates: Mapping[str, Sequence[dict[str, Any]]]) -> "Figure":
    """Estimates of u against the exact solution, one panel for each of four times."""
    figure = _figure(9, 6)
    panels = figure.subplots(2, 2).ravel()
    for panel, cut in zip(panels, next(iter(estimates.values())), strict=True):
        panel.plot(cut["x"], cut["exact"], color="0.7", linewidth=4, label="exact")
        panel.set(title=f"t = {cut['t']:g}", xlabel="x", ylabel="u(t, x)")
    for label, cuts in estimates.items():
        for panel, cut in zip(panels, cuts, strict=True):
            panel.plot(cut["x"], cut["u"], "--", linewidth=1.4, label=label)
    panels[0].legend()
    figure.suptitle(title)
    return figure


def log_log(panels: Sequence[tuple[str, str, str, Curves]]) -> "Figure":
    """One panel for each (title, x label, y label, curves)."""
    figure = _figure(5.5 * len(panels), 4.5)
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, x_label, y_label, curves) in zip(row, panels, strict=True):
        for label, points in curves.items():
            shown = sorted((x, y) for x, y in points if x and y)
            if shown:
                style = "o-" if len(shown) > 1 else "D"
                axes.loglog(*zip(*shown, strict=True), style, label=label.replace("$", r"\$"))
        axes.set(title=title, xlabel=x_label, ylabel=y_label)
        axes.grid(True, which="both", alpha=0.25)
        if axes.lines:
            axes.set_xscale("log", base=2)
            axes.xaxis.set_major_formatter("{x:g}")
            axes.legend(fontsize="small")
    return figure


def exercise_region(title: str, maps: Sequence[dict[str, Any]]) -> "Figure":
    """Where the policy stops, over the prices of two assets, one panel a date."""
    figure = _figure(3.8 * len(maps), 4.2)
    for axes, cut in zip(figure.subplots(1, len(maps), squeeze=False)[0], maps, strict=True):
        stops = np.array([[mark == "#" for mark in line] for line in cut["stops"]])
        extent = (*cut["range"], *cut["range"])
        axes.imshow(stops, origin="lower", extent=extent, cmap="Blues", vmin=0, vmax=1.5)
        axes.set(title=f"t = {cut['t']:.2f}", xlabel="first asset", ylabel="second asset")
    figure.suptitle(f"{title}: exercise in the shaded region")
    return figure


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # A slow import, which most commands never need.

    return Figure(figsize=(width, height), layout="constrained")
