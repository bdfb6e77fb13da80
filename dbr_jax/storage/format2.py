"""Version 2 of the format: every name that a file holds, and the attribute that it stands for.

The names on the left belong to the file, and stay when an attribute on the right is renamed.
`Plan.model` is described in `models`, and the equation in `signature`.
"""

import os
from collections.abc import Mapping
from typing import Any

from dbr_jax.checking.answer import Anchor, Answer, Bounds, FieldError, RegionError
from dbr_jax.config import Config
from dbr_jax.errors import InputError
from dbr_jax.planning.plan import CheckSizes, Plan
from dbr_jax.planning.profile import Profile
from dbr_jax.regression.smoothing import Smooth
from dbr_jax.sampling.exploration import Exploration, RarePaths
from dbr_jax.sampling.extent import Extent
from dbr_jax.schemes.base import Report
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.storage import models
from dbr_jax.storage.record import Record

Content = dict[str, Any]
OwnCode = Mapping[str, Any]  # The user's `scheme`, `network` and `optimizer`, which no file holds.


def _names(same: str, **renamed: str) -> dict[str, str]:
    return {name: name for name in same.split()} | renamed


_CONFIG = _names(
    "steps paths tolerance time_limit iterations batch_size learning_rate decay standardize width "
    "depth warm_start check_paths progress field_tolerance"
)
_PROFILE = _names(
    "y_rate y_lipschitz z_rate source_rate process_rate terminal_rate terminal_kinks affine linear "
    "only_discounts nonnegative lipschitz spread rough_events magnitude unseen rounding "
    "explicit_rate aversion updates chooses has_one_sign steps_compose share_of_paths cost_sign "
    "has_fast_source scales",
    bend_rate="curvature_rate",
    terminal_jumps="terminal_discontinuous",
    driver_jumps="driver_discontinuous",
    event_jumps="events_discontinuous",
    pointed_obstacle="lacks_smooth_pasting",
    wall_rate="boundary_rate",
    leap_rate="jump_rate",
)
_PLAN = _names(
    "times exercise dates american settling on_grid implicit_start work capacity small horizon "
    "newton_weights training_work policy_loss",
    scouts="provisional",
)
_CHECK = _names("sets samples points on_grid", in_frames="spherical")
_CLOUD = _names("centre scale lead lead_share")
_SCALES = _names("t_scale x_centre x_scale y_centre y_scale z_scale")
_ANSWER = _names("value correction sampling regression time_step tilt")
_ANCHOR = _names("means noise drift")
_REGION = _names("regression time_step size")
_SMOOTH = _names("states centre radius bumps sharpness weights")
_FIELD_ERROR = _names("u grad is_provisional")
_CAUSES = _names("time_step", misfit="approximation", scatter="estimation")
_BOUNDS = _names("lower upper lower_se upper_se")
_REPORT = _names(
    "loss growth backward_share work",
    steering="squared_drift",
    misfit="approximation_error",
    scatter="estimation_variance",
)
_EXTENT = _names("centre spread reach radius sides trends")
_EXPLORATION = _names("tails rate start_spread heat")
_RARE_PATHS = _names("chances times noises")
_RECORD = _names("params status seconds timings known_actions", sags="midpoint_corrections")


def write_record(record: Record) -> Content:
    return _write(_RECORD, record) | {
        "plan": write_plan(record.plan),
        "reports": write_report(record.reports),
        "extents": _write(_EXTENT, record.extents),
        "estimate": record.answer and write_answer(record.answer),
    }


def read_record(saved: Content, own_code: OwnCode) -> Record:
    return Record(
        **_read(_RECORD, saved | {"params": _read_params(saved["params"])}),
        plan=read_plan(saved["plan"], own_code),
        reports=Report(**_read(_REPORT, saved["reports"])),
        extents=Extent(**_read(_EXTENT, saved["extents"])),
        answer=saved["estimate"] and read_answer(saved["estimate"]),
    )


def write_plan(plan: Plan) -> Content:
    return _write(_PLAN, plan) | {
        "config": write_config(plan.config),
        "profile": _write(_PROFILE, plan.profile) | {"limits": list(plan.profile.limits)},
        "cloud": _write(_CLOUD, plan.cloud),
        "scales": {name: plan.scales[key] for name, key in _SCALES.items()},
        "check": _write(_CHECK, plan.check),
        "model": models.write(plan.model),
        "exploration": _write(_EXPLORATION, plan.exploration),
        "rare_paths": plan.exploration.rare and _write(_RARE_PATHS, plan.exploration.rare),
    }


def read_plan(saved: Content, own_code: OwnCode) -> Plan:
    rare = saved.get("rare_paths") and RarePaths(**_read(_RARE_PATHS, saved["rare_paths"]))
    return Plan(
        **_read(_PLAN, saved),
        config=read_config(saved["config"], own_code),
        profile=Profile(
            **_read(_PROFILE, saved["profile"]), limits=tuple(saved["profile"]["limits"])
        ),
        cloud=Cloud(**_read(_CLOUD, saved["cloud"])),
        scales=_read(_SCALES, saved["scales"]),
        check=CheckSizes(**_read(_CHECK, saved["check"])),
        model=models.read(saved["model"]),
        exploration=Exploration(**_read(_EXPLORATION, saved.get("exploration", {})), rare=rare),
    )


def write_config(config: Config) -> Content:
    """The user's own code appears as `{"own": name}`, where the name serves only in messages."""
    samples, folder = config.inner_samples, config.checkpoint_dir
    return _write(_CONFIG, config) | {
        "seed": str(config.seed),  # MessagePack's integers end at 64 bits.
        "inner_samples": list(samples) if isinstance(samples, tuple) else samples,
        "without": list(config.without),
        "checkpoint_dir": None if folder is None else os.fsencode(folder),
        **{name: _name(code) for name, code in own_code_of(config).items()},
    }


def read_config(saved: Content, own_code: OwnCode) -> Config:
    folder = saved["checkpoint_dir"]
    return Config(
        **_read(_CONFIG, saved),
        seed=int(saved["seed"]),
        inner_samples=saved["inner_samples"],
        without=saved["without"],
        checkpoint_dir=None if folder is None else os.fsdecode(folder),
        scheme=_code("scheme", saved, own_code),
        network=_code("network", saved, own_code),
        optimizer=own_code.get("optimizer"),  # Evaluation does not need it.
    )


def write_answer(answer: Answer) -> Content:
    bounds = answer.bounds and _write(_BOUNDS, answer.bounds)
    content = _write(_ANSWER, answer) | {"bounds": bounds, "field": None}
    content["anchor"] = answer.anchor and _write(_ANCHOR, answer.anchor)
    if (region := answer.region) is not None:
        smooth = region.correction and _write(_SMOOTH, region.correction)
        content["region"] = _write(_REGION, region) | {"correction": smooth}
    if (field := answer.field) is not None:
        causes = {name: field.causes[key] for name, key in _CAUSES.items()}
        content["field"] = _write(_FIELD_ERROR, field) | {"causes": causes}
    return content


def read_answer(saved: Content) -> Answer:
    bounds = saved["bounds"] and Bounds(**_read(_BOUNDS, saved["bounds"]))
    if field := saved["field"]:
        field = FieldError(**_read(_FIELD_ERROR, field), causes=_read(_CAUSES, field["causes"]))
    if region := saved.get("region"):
        smooth = region["correction"] and Smooth(**_read(_SMOOTH, region["correction"]))
        region = RegionError(**_read(_REGION, region), correction=smooth)
    anchor = saved.get("anchor") and Anchor(**_read(_ANCHOR, saved["anchor"]))
    return Answer(**_read(_ANSWER, saved), bounds=bounds, field=field, region=region, anchor=anchor)


def write_report(report: Report) -> Content:
    return _write(_REPORT, report)


def write_step(step: tuple[Any, Report]) -> Content:
    params, report = step
    return {"params": params, "report": write_report(report) | {"work": report.work}}


def read_step(saved: Content) -> tuple[Any, Report]:
    report = Report(**_read(_REPORT | _names("work"), saved["report"]))
    return _read_params(saved["params"]), report


def own_code_of(config: Config) -> OwnCode:
    return {"scheme": config.scheme, "network": config.network, "optimizer": config.optimizer}


def _read_params(saved: Content) -> Content:
    """Format 2 also holds each spline's stiffness, on which no value of u depends."""
    return {name: arrays for name, arrays in saved.items() if name != "stiffness"}


def _name(code: Any) -> Any:
    if code is None or isinstance(code, str):
        return code
    return {"own": getattr(code, "__name__", type(code).__name__)}


def _code(name: str, saved: Content, own_code: OwnCode) -> Any:
    if not isinstance(saved[name], dict):
        return saved[name]
    if own_code.get(name) is None:
        raise InputError(
            f"the solution used your own `{name}`, {saved[name]['own']}: "
            f"pass it as `load(path, equation, {name}=...)`"
        )
    return own_code[name]


def _write(schema: dict[str, str], instance: Any) -> Content:
    return {name: getattr(instance, attribute) for name, attribute in schema.items()}


def _read(schema: dict[str, str], saved: Content) -> dict[str, Any]:
    """A name that came after the file was written keeps its default."""
    return {attribute: saved[name] for name, attribute in schema.items() if name in saved}
