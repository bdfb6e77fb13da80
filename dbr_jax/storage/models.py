"""The static description of the default scheme's model, `Plan.model`, in a file.

Each kind of model has a name in the file. A released name keeps its meaning for ever.
"""

from typing import Any

from dbr_jax.errors import InputError
from dbr_jax.planning.plan import Plan
from dbr_jax.regression.features import Features
from dbr_jax.runtime.devices import Layout
from dbr_jax.schemes import scheme_class
from dbr_jax.schemes.base import BaseScheme
from dbr_jax.storage.format1 import model as released
from dbr_jax.traced.problem import Problem


def build_scheme(problem: Problem, layout: Layout, plan: Plan) -> BaseScheme:
    """The scheme that evaluates parameters fitted under this plan, on the layout's devices."""
    is_released = isinstance(plan.model, released.Inputs)
    kind = released.ReleasedDbr2 if is_released else scheme_class(plan.config.scheme)
    return layout.put(kind.build(problem, layout, plan))


def write(model: Any) -> dict[str, Any]:
    if model is None:
        return {"name": "none"}
    if isinstance(model, released.Inputs):
        return {"name": "format1", **model.write()}
    return {"name": "features", **_write_current(model)}


def read(saved: dict[str, Any]) -> Any:
    readers = {"none": lambda _: None, "format1": released.Inputs.read, "features": _read_current}
    if saved["name"] not in readers:
        raise InputError(f"the file holds the unknown model {saved['name']!r}: upgrade dbr-jax")
    return readers[saved["name"]](saved)


def _write_current(model: Features) -> dict[str, Any]:
    return {
        "centre": model.centre,
        "scale": model.scale,
        "basis": model.basis,
        "emphasis": model.emphasis,
        "sketch": model.sketch,
        "basket": model.basket,
        "typical_y": model.typical_y,
        "sharpness": model.sharpness,
        "kinds": list(model.kinds),
        "is_ridge": model.is_ridge,
    }


def _read_current(saved: dict[str, Any]) -> Features:
    return Features(
        centre=saved["centre"],
        scale=saved["scale"],
        basis=saved["basis"],
        emphasis=saved["emphasis"],
        sketch=saved["sketch"],
        basket=saved["basket"],
        typical_y=saved["typical_y"],
        sharpness=saved["sharpness"],
        kinds=tuple(saved["kinds"]),
        is_ridge=saved["is_ridge"],
    )
