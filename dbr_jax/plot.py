"""Pictures of solutions and laws. Each function returns a Matplotlib figure: call its `savefig`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from dbr_jax.arguments import validation
from dbr_jax.density import Density
from dbr_jax.equation import starting_box, starting_point
from dbr_jax.errors import InputError
from dbr_jax.simulate import simulate
from dbr_jax.solution import Solution

__all__ = ["density", "diagnostics", "slice_of"]

_SAMPLES, _BINS = 20_000, 50  # A tall bar is then right to about 3%.


def slice_of(
    solution: Solution,
    quantity: str = "u",
    times: Sequence[float] | None = None,
    axis: int = 0,
    exact: Callable[..., Any] | None = None,
) -> Figure:
    """Draws u or Z as one state varies, through a typical point of the paths at each time.

    Args:
        solution: The solution. For a system, its first component is drawn.
        quantity: `"u"`, or `"z"` for the component of Z with the index `axis`.
        times: By default 0, T/3, 2T/3 and T, or 0 alone for a stationary problem.
        axis: The state that varies, over the range that the paths cover.
        exact: A function of `(t, x)` for the same quantity, drawn dashed.
    """
    equation = solution.equation
    if quantity not in ("u", "z"):
        raise InputError(f"`quantity` must be 'u' or 'z', found {quantity!r}")
    if validation.whole_number("axis", axis, least=0) >= equation.dim:
        raise InputError(f"`axis` must be below the number of states, {equation.dim}, found {axis}")
    figure, axes = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
    if times is None:
        times = np.unique(
            solution._problem.timeline.clock(np.linspace(0, solution.times[-1], 4))
        ).tolist()
    for t in times:
        x = _line(solution, t, axis)
        x = x[np.asarray(solution.in_region(t, x))]
        values = np.asarray(getattr(solution, quantity)(t, x)) if len(x) else np.zeros((0, 1))
        if quantity == "z":
            values = values[..., min(axis, values.shape[-1] - 1)]
        (line,) = axes.plot(
            x[:, axis], values[:, 0] if values.ndim > 1 else values, label=f"t = {t:.3g}"
        )
        if exact is not None:
            truth = jax.vmap(exact, (None, 0))(t, x)
            axes.plot(x[:, axis], truth, "--", color=line.get_color(), linewidth=2.5, alpha=0.5)
    axes.set(xlabel=f"x[{axis}]", ylabel="u" if quantity == "u" else f"Z[{axis}]")
    axes.legend()
    return figure


def density(law: Density, times: Sequence[float] | None = None, axis: int = 0) -> Figure:
    """Draws the law of one state, as a histogram of samples. Mass on a limit shows as a spike.

    Args:
        law: From `solve_density` or `Solution.density`.
        times: By default T/3, 2T/3 and T, or the long run.
        axis: The state.
    """
    is_stationary = law.horizon == np.inf
    if times is None:
        times = [0.0] if is_stationary else np.linspace(0, law.horizon, 4)[1:].tolist()
    samples = [law.sample(t, _SAMPLES) for t in times]
    if validation.whole_number("axis", axis, least=0) >= (dim := samples[0].shape[1]):
        raise InputError(f"`axis` must be below the number of states, {dim}, found {axis}")
    figure, axes = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
    for t, x in zip(times, samples, strict=True):
        label = "long run" if is_stationary else f"t = {t:.3g}"
        axes.hist(x[:, axis], _BINS, density=True, histtype="step", label=label)
    axes.set(xlabel=f"x[{axis}]", ylabel="density")
    axes.legend()
    return figure


def diagnostics(solution: Solution) -> Figure:
    """Draws each step's final loss, and h ∂f/∂y, which must stay well below 1 in size."""
    figure, (top, bottom) = pyplot.subplots(
        2, sharex=True, figsize=(6.4, 4.8), layout="constrained"
    )
    times = solution.times
    top.semilogy(times[:-1], np.maximum(solution.diagnostics["loss"], 1e-12), ".-")
    top.set(ylabel="relative loss")
    bottom.plot(times[:-1], np.diff(times) * solution.diagnostics["growth"], ".-")
    bottom.set(xlabel="t", ylabel="mean of h ∂f/∂y")
    return figure


def _line(solution: Solution, t: float, axis: int) -> np.ndarray:
    # In many dimensions the mean of the paths is far from every path, so the line follows one.
    equation = solution.equation
    through = simulate(equation, t, 256, 0, solution)[0] if t > 0 else starting_point(equation)
    reached = simulate(equation, max(t, solution.times[-1] / 10), 256, 0, solution)[:, axis]
    low, high = (corner[axis] for corner in starting_box(equation))
    x = np.tile(through, (200, 1))
    x[:, axis] = np.linspace(min(reached.min(), low), max(reached.max(), high), 200)
    return x
