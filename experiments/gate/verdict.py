"""Compares the runs of one problem with its stored ones."""

import math
import statistics
from collections.abc import Iterator, Sequence

from experiments.harness.runs import Record

_STATUSES = ("tolerance_met", "ok", "tolerance_not_met", "unreliable", "raised")  # The best first.
# An error is one draw of a noise. A median of three exceeds thrice its deviation once in 50,000.
_DEVIATIONS = 3
# What each measure may grow to, over the largest of the stored seeds. Bounds and the gradient's
# error are means over many points. Work comes in whole rounds and passes.
_GROWTH = {"bound": 1.5, "gradient_error": 1.5, "work": 1.3, "compilations": 1.25}
_OF_GRADIENT, _MOST_UNDERSTATED = ("gradient_error", "stated_gradient_error"), 2
_ROUNDING = 1e-5  # A relative error of the gradient below this is that of float32.
# Errors may happen to lie within a bound that has lost a term. So one that falls this much fails
# too, until someone has looked at it and stored it.
_LEAST_BOUND = 0.6


def faults(
    runs: Sequence[Record], stored: Sequence[Record], reference_error: float = 0.0
) -> list[str]:
    """In what ways the median of `runs` is worse than the seeds of `stored` explain."""
    status = _STATUSES[statistics.median_high(_STATUSES.index(run["status"]) for run in runs)]
    worst = max((run["status"] for run in stored), key=_STATUSES.index, default="ok")
    found = []
    if _STATUSES.index(status) > _STATUSES.index(worst):
        found.append(f"the status is {status}, and was {worst}")
    runs, stored = ([run for run in each if run["status"] != "raised"] for each in (runs, stored))
    if runs and (excess := _excess(runs, reference_error)) > 1:
        found.append(f"the error is {excess:.2g} times its bound")
    if runs and all("stated_gradient_error" in run for run in runs):
        true, stated = (statistics.median(_values(runs, name)) for name in _OF_GRADIENT)
        if true > _MOST_UNDERSTATED * stated:
            found.append(f"the gradient's error is {true:.2g}, and `field_error` says {stated:.2g}")
    if runs and stored:
        found += _growths(runs, stored)
    return found


def _excess(runs: Sequence[Record], reference_error: float) -> float:
    pairs = zip(_values(runs, "error"), _values(runs, "bound"), strict=True)
    return statistics.median(max(error - reference_error, 0) / bound for error, bound in pairs)


def _growths(runs: Sequence[Record], stored: Sequence[Record]) -> Iterator[str]:
    limits = {name: factor * max(_values(stored, name)) for name, factor in _GROWTH.items()}
    limits["gradient_error"] += _ROUNDING
    deviation = math.sqrt(statistics.mean(error**2 for error in _values(stored, "error")))
    # Three seeds may all be lucky, which the sampling part of the bound is not.
    limits["error"] = max(_DEVIATIONS * deviation, *_values(stored, "noise"))
    for name, limit in limits.items():
        if (now := statistics.median(_values(runs, name))) > limit:
            before = statistics.median(_values(stored, name))
            yield f"the {name.replace('_', ' ')} grew from {before:.3g} to {now:.3g}"
    # Seed for seed, since the least of three bounds can be half of the first.
    bound, before = (
        statistics.median(_values(each, "bound")) for each in (runs, stored[: len(runs)])
    )
    if bound < _LEAST_BOUND * before:
        yield f"the bound fell from {before:.3g} to {bound:.3g}: if it is still true, store it"


def _values(runs: Sequence[Record], name: str) -> list[float]:
    """A measure that a problem lacks counts as zero. JSON holds one that is not finite as None."""
    return [math.inf if (value := run.get(name, 0.0)) is None else value for run in runs]
