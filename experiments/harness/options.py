"""The flags of one command. Each has a registry of its own, so that commands never clash."""

import contextlib
import dataclasses
import decimal
import inspect
import itertools
import re
import textwrap
import types
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from absl import flags

from dbr_jax.config import Config
from dbr_jax.errors import InputError
from experiments.harness import flagfile

Settings = dict[str, Any]  # Arguments of `Config`.

_OWN, _COMMON, _SOLVER = "Flags", "Runs and output", "Solver (a comma list sweeps a setting)"
_SPELLING = {
    "scheme": "auto, lattice, dbr2, dbr, rdbr, dbdp1 or dbdp2.",
    "network": "mlp or groupsort.",
    "inner_samples": "Inner samples at each base point, K. Write 8:16:32 for one number a step.",
    "checkpoint_dir": "A folder for finished steps; each run resumes from a subfolder of its own.",
}

_MOST_DIGITS = 100
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
_COUNTS_OF_PATHS = ("paths", "check_paths")  # Nobody sweeps these from below a hundred.


def whole(text: str) -> int:
    """It may be written as 1e4."""
    with contextlib.suppress(ArithmeticError, ValueError):
        number = decimal.Decimal(text)
        if number.adjusted() < _MOST_DIGITS and number == int(number):
            return int(number)
    raise ValueError(f"expected a whole number, found {text!r}")


def positive(text: str) -> float:
    try:
        if 0 < float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise ValueError(f"expected a positive number, found {text!r}")


def one_of(known: Sequence[str]) -> Callable[[str], str]:
    def convert(text: str) -> str:
        if text not in known:
            raise ValueError(f"expected one of {', '.join(known)}, found {text!r}")
        return text

    return convert


def _per_step(text: str) -> int | tuple[int, ...]:
    return tuple(map(whole, text.split(":"))) if ":" in text else whole(text)


class _CommaList(flags.ArgumentParser):
    def __init__(self, name: str, convert: Callable[[str], Any]) -> None:
        self._name, self._convert = name, convert

    def parse(self, argument: str) -> list[Any]:
        for number in (part.strip() for part in argument.split(", ")):
            is_small = self._name in _COUNTS_OF_PATHS and 0 < number.find(",") < 3
            if re.search(r"\d,0\d\d(,|$)", number) or (is_small and _THOUSANDS.fullmatch(number)):
                raise ValueError(
                    f"{number} may be one number or a list. Write {number.replace(',', '')} for "
                    f"the number, or '{number.replace(',', ', ')}' for the list"
                )
        items = [item.strip() for item in argument.split(",") if item.strip()]
        if not items:
            raise ValueError("expected at least one value")
        values = [self._convert(item) for item in items]
        return [value for index, value in enumerate(values) if value not in values[:index]]


class _Whole(flags.ArgumentParser):
    def __init__(self, least: int) -> None:
        self._least = least

    def parse(self, argument: str) -> int:
        if (number := whole(str(argument))) < self._least:
            raise ValueError(f"expected at least {self._least}, found {number}")
        return number


class Options:
    """Defines, parses and describes flags. After `parse`, each is an attribute.

    Args:
        runs: The default of `--runs`; `None` leaves it to each row.
        defaults: The command's own defaults for `--dim` and the solver's flags, as typed.
        timed: The command measures time, which a resumed checkpoint would falsify.
    """

    def __init__(
        self, runs: int | None = 1, defaults: Mapping[str, str] | None = None, timed: bool = False
    ) -> None:
        self._values = flags.FlagValues()
        self._values.set_gnu_getopt()
        self._help: dict[str, list[tuple[str, str, Any]]] = {_OWN: [], _COMMON: [], _SOLVER: []}
        self._fixed: list[str] = []
        self._swept: list[str] = []
        defaults = defaults or {}

        self._section = _COMMON
        self.add_list("dim", defaults.get("dim"), "Dimensions, d.", whole, "each problem's own")
        self.add_integer("seed", 0, "The first seed.", least=0)
        self.add_integer("runs", runs, "Consecutive seeds for each setting.", shown="by row")
        self.add_text("out", None, "A folder for runs, tables and figures; else nothing is kept.")
        self.add_switch("resume", True, "Reuse runs in --out whose problem and config match.")
        self.add_switch("json", False, "Print one JSON object in place of the tables.")
        self.add_switch("cache", True, "Keep compiled code on disk for later commands.")
        self.add_text("cache_dir", None, "Where to keep it.", "dbr-jax in the user's cache folder")
        self.add_choice("cluster", None, "Join the job's other processes.", ("slurm", "ompi"))
        self._help[_COMMON].append(("--flagfile", "A file with one flag a line.", "none"))

        self._section = _SOLVER
        for field in dataclasses.fields(Config):
            if field.name != "seed" and not (timed and field.name == "checkpoint_dir"):
                text = _SPELLING.get(field.name) or _documentation(field.name)
                self._add_setting(field, text, defaults.get(field.name))
        self._section = _OWN

    def __getattr__(self, name: str) -> Any:
        return getattr(self._values, name)

    def add_list(
        self,
        name: str,
        default: str | None,
        text: str,
        convert: Callable[[str], Any] = str,
        shown: Any = "none",
    ) -> None:
        flags.DEFINE(_CommaList(name, convert), name, default, text, self._values)
        self._describe(f"--{name}", text, default or shown)

    def add_integer(
        self, name: str, default: int | None, text: str, least: int = 1, shown: str = "none"
    ) -> None:
        flags.DEFINE(_Whole(least), name, default, text, self._values)
        self._describe(f"--{name}", text, shown if default is None else default)

    def add_text(self, name: str, default: str | None, text: str, shown: str = "none") -> None:
        flags.DEFINE_string(name, default, text, self._values)
        self._describe(f"--{name}", text, default or shown)

    def add_repeated(self, name: str, text: str) -> None:
        flags.DEFINE_multi_string(name, [], text, self._values)
        self._describe(f"--{name}", f"{text} May be repeated.", "none")

    def add_choice(self, name: str, default: str | None, text: str, known: Sequence[str]) -> None:
        flags.DEFINE_enum(name, default, known, text, self._values)
        self._describe(f"--{name}={'|'.join(known)}", text, default or "none")

    def add_switch(self, name: str, default: bool | None, text: str, shown: Any = None) -> None:
        flags.DEFINE_boolean(name, default, text, self._values)
        self._describe(f"--[no]{name}", text, str(shown if default is None else default).lower())

    def parse(self, arguments: Sequence[str]) -> None:
        try:
            stray = self._values(["", *flagfile.expand(arguments)])[1:]
        except flags.Error as error:
            raise InputError(str(error)) from error
        if stray:
            raise InputError(f"unexpected argument {stray[0]!r}; write flags as --name=value")
        for name in ("out", "cache_dir", "checkpoint_dir"):
            if name in self._values and self._values[name].value == "":
                raise InputError(f"--{name} needs the name of a folder")

    def given(self, name: str) -> bool:
        return bool(self._values[name].present)

    def seeds(self, default_runs: int = 1) -> range:
        return range(self.seed, self.seed + (self.runs or default_runs))

    def sweep(self, leaving_out: Sequence[str] = ()) -> Iterator[Settings]:
        """Every combination of the solver's flags that have a value."""
        axes = {name: getattr(self, name) for name in self._swept}
        axes |= {n: [getattr(self, n)] for n in self._fixed if getattr(self, n) is not None}
        axes = {name: axis for name, axis in axes.items() if axis and name not in leaving_out}
        for values in itertools.product(*axes.values()):
            yield dict(zip(axes, values, strict=True))

    def single_setting(self) -> Settings:
        """For a command that sweeps nothing."""
        settings, *others = self.sweep()
        if others or self.given("dim") or "checkpoint_dir" in settings:
            raise InputError(
                "this takes one value for each setting, and no --dim or --checkpoint_dir"
            )
        return settings

    def varied(self) -> list[str]:
        """The settings that take more than one value."""
        return [name for name in self._swept if len(getattr(self, name) or ()) > 1]

    def help(self) -> str:
        lines = []
        for section, entries in self._help.items():
            lines += ["", f"{section}:"] if entries else []
            for flag, text, default in entries:
                lines.append(f"  {flag} (default: {default})")
                lines.append(textwrap.indent(textwrap.fill(text, 90), " " * 6))
        return "\n".join(lines)

    def _describe(self, flag: str, text: str, default: Any) -> None:
        self._help[self._section].append((flag, text, default))

    def _add_setting(self, field: dataclasses.Field, text: str, default: str | None) -> None:
        """Picks the kind of flag from the field's type. Python objects get no flag."""
        name, hint = field.name, typing.get_type_hints(Config)[field.name]
        is_union = typing.get_origin(hint) in (types.UnionType, typing.Union)
        kinds = typing.get_args(hint) if is_union else (hint,)
        shown = "automatic" if field.default is None else field.default
        shown = "none" if name in ("tolerance", "without") else shown
        converters = {Sequence[int]: _per_step, int: whole, float: positive, str: str}
        convert: Any = next((f for kind, f in converters.items() if kind in kinds), None)
        if bool in kinds:
            self.add_switch(name, None, text, shown)
            self._fixed.append(name)
        elif Sequence[str] in kinds:
            self.add_list(name, default, f"{text} The list is one setting.", shown=shown)
            self._fixed.append(name)
        elif name.endswith("_dir"):
            self.add_text(name, default, text)
            self._fixed.append(name)
        elif convert is not None:
            self.add_list(name, default, text, convert, shown)
            self._swept.append(name)


def _documentation(field: str) -> str:
    """The field's entry in the docstring of `Config`, as plain text."""
    entry = re.search(rf"^    {field}: (.*(\n {{8}}.*)*)", inspect.getdoc(Config) or "", re.M)
    return " ".join(re.sub('[`"]', "", entry[1]).split()) if entry else f"Config.{field}."
