"""What to solve: a problem of the catalogue and the solver's settings, as plain data."""

import dataclasses
import inspect
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax

from dbr_jax import problems
from dbr_jax.config import Config
from dbr_jax.errors import InputError
from experiments.harness.options import Options, Settings

_NO_EFFECT = ("progress", "checkpoint_dir")  # On the result.


@dataclasses.dataclass(frozen=True)
class Case:
    """One row of a table: it is solved once for each seed."""

    problem: str
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    settings: Settings = dataclasses.field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> Self:
        """Reads a name such as `hjb` or `hjb:dim=100:strength=20`."""
        problem, *pairs = text.split(":")
        parameters: dict[str, Any] = {}
        for pair in pairs:
            key, _, value = pair.partition("=")
            try:
                parameters[key] = int(value) if value.isdigit() else float(value)
            except ValueError:
                if not isinstance(cls(problem)._defaults().get(key), str):
                    raise ValueError(f"expected parameter=number, found {pair!r}") from None
                parameters[key] = value
        return cls(problem, parameters)

    @property
    def name(self) -> str:
        return ":".join([self.problem, *(f"{k}={v}" for k, v in sorted(self.parameters.items()))])

    @property
    def scheme(self) -> str:
        return self.settings.get("scheme", Config.scheme)

    def label(self, names: Iterable[str] | None = None) -> str:
        """The named settings, or all that matter, as they are typed."""
        names = self.settings if names is None else names
        shown = {n: self.settings[n] for n in names if n in self.settings and n not in _NO_EFFECT}
        return " ".join(f"{name}={_typed(value)}" for name, value in shown.items())

    def build(self) -> problems.Benchmark:
        return problems.get(self.problem, **self.parameters)

    def checked(self) -> Self:
        """Raises now what would otherwise stop a sweep halfway."""
        self.build()
        Config(**self.settings)
        return self

    def require_reference(self) -> None:
        benchmark = self.build()
        if benchmark.compute_reference is None and not benchmark.knows_field:
            raise InputError(f"{self.name} has no reference value to measure an error against")

    def using(self, **settings: Any) -> Self:
        """With these settings too. Parts that are switched off add up."""
        merged = self.settings | settings
        if "without" in merged:
            parts = {*self.settings.get("without", ()), *settings.get("without", ())}
            merged["without"] = sorted(parts)
        return dataclasses.replace(self, settings=merged)

    def at(self, dim: int | None) -> Self:
        """In this dimension, if the problem has a choice."""
        if dim is None or "dim" not in self._defaults():
            return self
        return dataclasses.replace(self, parameters=self.parameters | {"dim": dim})

    def full_parameters(self) -> dict[str, Any]:
        return self._defaults() | self.parameters

    def identity(self) -> dict[str, Any]:
        """All that decides the result, defaults included, so that a changed one is noticed."""
        config = vars(Config(**self.settings))
        return {
            "problem": self.problem,
            "parameters": self.full_parameters(),
            "config": {name: value for name, value in config.items() if name not in _NO_EFFECT},
            "precision": jax.dtypes.canonicalize_dtype(float).name,
        }

    def _defaults(self) -> dict[str, Any]:
        if self.problem not in problems.names():
            self.build()  # Raises, with the known names.
        signature = inspect.signature(getattr(problems, self.problem))
        return {name: parameter.default for name, parameter in signature.parameters.items()}


def add_problem_flag(options: Options, default: str) -> None:
    text = "Problems of the catalogue, each with any parameters: hjb:dim=10:strength=20."
    options.add_list("problem", default, text, Case.parse)


def expand(options: Options, cases: Sequence[Case], leaving_out: Sequence[str] = ()) -> list[Case]:
    """Each case at every `--dim` and every combination of the solver's flags, checked."""
    swept = [
        case.at(dim).using(**settings)
        for case in cases
        for dim in options.dim or [None]
        for settings in options.sweep(leaving_out)
    ]
    return [case.checked() for index, case in enumerate(swept) if case not in swept[:index]]


def _typed(value: Any) -> str:
    if isinstance(value, tuple):
        return ":".join(map(str, value))
    return ",".join(value) if isinstance(value, list) else str(value)
