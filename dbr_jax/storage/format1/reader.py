"""Reads a solution in version 1 of the format. Every name in quotes is one that its files hold."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from dbr_jax.checking.answer import Answer, Bounds
from dbr_jax.config import Config
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.numerics import comparison
from dbr_jax.planning.plan import CheckSizes, Plan
from dbr_jax.planning.profile import Profile
from dbr_jax.planning.work import work
from dbr_jax.runtime.arrays import Array
from dbr_jax.runtime.devices import LOCAL
from dbr_jax.runtime.programs import program
from dbr_jax.sampling.extent import Extent
from dbr_jax.schemes.base import BaseScheme, Report
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import models
from dbr_jax.storage.format1 import signature
from dbr_jax.storage.format1.model import Inputs
from dbr_jax.storage.record import Record
from dbr_jax.storage.signature import stops_alike

Content = dict[str, Any]

_SETTINGS = (
    "scheme seed steps paths inner_samples tolerance time_limit iterations batch_size decay width "
    "learning_rate standardize depth network optimizer warm_start check_paths without progress "
    "checkpoint_dir"
)
SETTINGS = _SETTINGS.split()
_FLAGS = ("decay", "standardize", "warm_start", "progress")
_START_ROUNDING = 1e-4  # Of the scale of u: how far the networks' value at x0 may be off.
_CLEARLY_CLOSER = 0.5


def first_difference(saved: Content, equation: Equation, problem: Problem) -> str | None:
    plan = saved["plan"]
    part = signature.first_difference(saved["signature"], plan["witnesses"], problem, plan)
    return part or (None if stops_alike(plan, equation) else "exercise_times")


def read_record(saved: Content, own_code: Mapping[str, Any], problem: Problem) -> Record:
    reports, extents = saved["reports"], saved["extents"]
    record = Record(
        plan=_read_plan(saved["plan"], own_code, problem),
        params=saved["params"],
        reports=Report(reports["loss"], reports["growth"], *np.zeros((4, len(reports["loss"])))),
        extents=Extent(extents["centre"], extents["spread"], extents["reach"], extents["radius"]),
        answer=saved["estimate"] and _read_estimate(saved["estimate"]),
        status=saved["status"],
        seconds=saved["seconds"],
        timings=saved["timings"],
    )
    is_lost = isinstance(saved["plan"]["config"]["standardize"], dict)
    if is_lost and record.plan.config.scheme != "dbr2":
        return _recover_standardize(saved, record, problem)
    return record


def computes_the_same(saved: Content, record: Record, scheme: BaseScheme) -> bool:
    """Whether the user's own code gives the networks' value at x0, the only one on file."""
    answer, problem = saved["estimate"], scheme.problem
    with comparison.evaluating(problem.x0):
        found = _y(scheme, record, 0, np.asarray(problem.x0)[None])[0]
    # Without a check, or where stopping at once set the price, only the classes' names are known.
    if answer is None or (problem.traits.stops and not answer["correction"].any()):
        config, names = record.plan.config, saved["plan"]["config"]
        classes: dict[str, Any] = {"scheme": config.scheme, "network": type(config.network)}
        own = [part for part in classes if isinstance(names[part], dict)]
        return all(names[part]["own"] == classes[part].__name__ for part in own)
    learned = answer["value"] - answer["correction"]
    slack = _START_ROUNDING * (saved["plan"]["scales"]["y_scale"] + np.abs(learned))
    return bool((np.abs(found - learned) <= slack).all())


def _read_plan(saved: Content, own_code: Mapping[str, Any], problem: Problem) -> Plan:
    config, features = _read_config(saved["config"], own_code), saved["features"]
    return Plan(
        config=config,
        profile=_read_profile(saved["profile"]),
        cloud=Cloud(
            centre=features["centre"],
            scale=features["scale"],
            lead=features["basis"][:, 0],
            lead_share=np.asarray(float(features["is_ridge"])),
        ),
        model=Inputs.read(features) if config.scheme == "dbr2" else None,
        scales=saved["scales"],
        times=saved["times"],
        exercise=saved["exercise"],
        dates=np.zeros(len(saved["times"]), int),
        american=saved["american"],
        settling=float(saved["times"][-1]),
        on_grid=saved["on_grid"],
        implicit_start=saved["implicit_start"],
        check=CheckSizes(
            2,
            16 if saved["on_grid"] else 64 if saved["exercise"].any() else 8,
            on_grid=saved["on_grid"],
        ),
        work=work(problem, None, config.width or 0),
    )


def _read_config(saved: Content, own_code: Mapping[str, Any]) -> Config:
    # Anything but a plain value was saved as the name of its class, even a NumPy flag.
    settings = {name: saved[name] for name in SETTINGS if not isinstance(saved[name], dict)}
    settings |= {name: bool(settings[name]) for name in _FLAGS if settings.get(name) is not None}
    for name in ("scheme", "network"):
        if name not in settings:
            if own_code.get(name) is None:
                raise InputError(
                    f"the solution used your own `{name}`, {saved[name]['own']}: "
                    f"pass it as `load(path, equation, {name}=...)`"
                )
            settings[name] = own_code[name]
    return Config(**settings)


def _read_profile(saved: Content) -> Profile:
    return Profile(
        y_rate=saved["y_rate"],
        y_lipschitz=saved["y_lipschitz"],
        z_rate=saved["z_rate"],
        curvature_rate=0.0,
        source_rate=saved["source_rate"],
        process_rate=saved["process_rate"],
        terminal_rate=saved["terminal_rate"],
        terminal_kinks=saved["terminal_kinks"],
        terminal_discontinuous=saved["terminal_jumps"],
        driver_discontinuous=saved["driver_jumps"],
        lacks_smooth_pasting=saved["pointed_obstacle"],
        only_discounts=saved["only_discounts"],
        affine=saved["affine"],
        nonnegative=saved["nonnegative"],
        lipschitz=saved["lipschitz"],
        spread=saved["spread"],
        magnitude=0.3 * saved["spread"],
    )


def _read_estimate(saved: Content) -> Answer:
    bounds = saved["bounds"]
    return Answer(
        value=saved["value"],
        correction=saved["correction"],
        sampling=saved["sampling"],
        regression=saved["regression"],
        time_step=saved["time_step"],
        bounds=bounds
        and Bounds(bounds["lower"], bounds["upper"], bounds["lower_se"], bounds["upper_se"]),
    )


def _recover_standardize(saved: Content, record: Record, problem: Problem) -> Record:
    """The flag was not saved. The right value is the one that makes the last fit resemble g."""
    plan, points = record.plan, saved["plan"]["witnesses"]
    h = plan.times[-1] - plan.times[-2]
    target = saved["signature"]["terminal"] + h * saved["signature"]["driver"]
    candidates = []
    for standardize in (False, True):
        config = dataclasses.replace(plan.config, standardize=standardize)
        candidate = dataclasses.replace(record, plan=dataclasses.replace(plan, config=config))
        with comparison.evaluating(problem.x0):
            scheme = models.build_scheme(problem, LOCAL, candidate.plan)
            distance = np.abs(_y(scheme, candidate, -2, points["x"]) - target).mean()
        candidates.append((distance, candidate))
    (least, best), (other, _) = sorted(candidates, key=lambda pair: pair[0])
    if not least < _CLEARLY_CLOSER * other:
        raise InputError(
            "the file does not say whether `standardize` was on, since it was given as an array "
            "to release 0.1.0: solve again"
        )
    return best


def _y(scheme: BaseScheme, record: Record, index: int, x: np.ndarray) -> np.ndarray:
    params = jax.tree.map(lambda array: array[index], record.params)
    t, x = (np.asarray(a, scheme.problem.x0.dtype) for a in (record.plan.times[index], x))
    return np.asarray(_network_values(scheme, params, t, x))


@program
def _network_values(scheme: BaseScheme, params: Any, t: Array, x: Array) -> Array:
    return jax.vmap(scheme.y, (None, None, 0))(params, t, x)
