"""Statistics over the seeds of one case, and the columns that show them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from experiments.harness.cases import Case
from experiments.harness.runs import Record
from experiments.harness.tables import Column, Row

PROBLEM = Column("problem", "Problem")
SETTINGS = Column("settings", "Settings")
SCHEME = Column("scheme", "Scheme")
RUNS = Column("runs", "Runs", "d")
FAILED = Column("failed", "Failed", "d")
EXACT = Column("exact", "Reference", ".6f")
MEAN = Column("y0", "Mean", ".6f")
DEVIATION = Column("deviation", "Std. dev.", ".6f")
ABSOLUTE_ERROR = Column("mean_absolute_error", "Mean abs. error", ".2e")
RELATIVE_ERROR = Column("mean_relative_error", "Mean rel. error", ".4%")
STATED_ERROR = Column("error", "Stated error", ".2e")
U_ERROR = Column("u_error", "u at T/2", ".2%")
Z_ERROR = Column("z_error", "Z at T/2", ".2%")
GRAD0_ERROR = Column("grad0_error", "Grad at x0", ".2%")
GRAD_ERROR = Column("grad_error", "Grad at T/2", ".2%")
SECONDS = Column("seconds", "Seconds", ".1f")
COLD = Column("cold_seconds", "Cold s", ".1f")
WARM = Column("warm_seconds", "Warm s", ".1f")
PEAK = Column("peak_gb", "Peak GB", ".2f")
VERDICT = Column("verdict", "Target")

_AVERAGED = (
    "y0",
    "seconds",
    "error",
    "u_error",
    "z_error",
    "z0_error",
    "grad0_error",
    "grad_error",
    "stated_u_error",
    "stated_grad_error",
    "matmul_gflops",
)


def over(records: Sequence[Record], key: str, reduce: Callable[..., Any] = np.mean) -> Any:
    """Reduces an entry over the records that have it; None if none has."""
    values = [record[key] for record in records if record.get(key) is not None]
    return reduce(np.asarray(values, float), axis=0).tolist() if values else None


def ratio(value: float | None, base: float | None) -> float | None:
    return value / base if value is not None and base else None


def summarize(case: Case, records: Sequence[Record]) -> Row:
    """Means over the runs that finished. For a system, errors are of its worst component."""
    finished = [record for record in records if "failure" not in record]
    exact = records[0].get("exact")
    row = {
        "problem": case.name,
        "scheme": case.scheme,
        "settings": case.label(),
        "runs": len(finished),
        "failed": len(records) - len(finished) or None,
        "exact": exact,
        **{key: over(finished, key) for key in _AVERAGED},
    }
    if not finished:
        return row
    y0 = np.array([record["y0"] for record in finished])
    row["scheme"] = finished[0]["config"]["scheme"]
    row["steps"] = max(record["config"]["steps"] or 0 for record in finished) or None
    row["deviation"] = y0.std(axis=0, ddof=1).tolist() if len(y0) > 1 else None
    if exact is not None:
        absolute = np.abs(y0 - np.asarray(exact)).mean(axis=0)
        row["mean_absolute_error"] = float(absolute.max())
        # A y0 near zero, as of a hedged book, is no scale for its error.
        scale = np.maximum(np.abs(exact), over(finished, "u_spread") or 0)
        if np.all(scale):
            row["mean_scaled_error"] = float((absolute / scale).max())
        if np.all(exact):
            row["mean_relative_error"] = float((absolute / np.abs(exact)).max())
            row["relative_error_of_mean"] = float(np.abs(y0.mean(axis=0) / exact - 1).max())
    return row


def outside_range(records: Sequence[Record], ends: Sequence[float]) -> float:
    """The mean distance of y0 from an interval, relative to its middle."""
    y0 = np.array([record["y0"] for record in records])
    return float(np.abs(y0 - y0.clip(min(ends), max(ends))).mean() / np.mean(ends))


def cold_and_warm(records: Sequence[Record]) -> Row:
    """For runs made in one fresh process, where only the first one compiles."""
    cold = records[0]
    return {
        "cold_seconds": cold.get("seconds"),
        "warm_seconds": over(records[1:], "seconds"),
        # Later peaks include the measurements made on earlier solutions.
        "peak_gb": cold.get("peak_gb"),
        "device_peak_gb": cold.get("device_peak_gb"),
    }


def verdict(checks: dict[str, tuple[float | None, float | None]]) -> str | None:
    """Judges (value, limit) pairs. One without a limit is skipped; one without a value fails."""
    judged = {name: (value, limit) for name, (value, limit) in checks.items() if limit is not None}
    missed = [name for name, (value, limit) in judged.items() if value is None or value > limit]
    if missed:
        return f"FAIL: {', '.join(missed)}"
    return "pass" if judged else None
