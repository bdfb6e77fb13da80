"""The settings of a solve."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from typing import Any

import flax.linen as nn
import optax

from dbr_jax.arguments import validation
from dbr_jax.errors import InputError

SCHEMES = ("auto", "dbr2", "dbr", "rdbr", "dbdp1", "dbdp2", "lattice", "whole_paths", "collocation")
NETWORKS = ("mlp", "groupsort")
PARTS = (
    "second_order",
    "gradient_labels",
    "inner_grid",
    "steered_paths",
    "terminal_input",
    "active_directions",
    "least_squares",
    "correction",
)


@dataclasses.dataclass(frozen=True)
class Config:
    """How to solve. Fields left as `None` are chosen from the equation.

    `Solution.config` shows the choices that were made.

    Attributes:
        scheme: `"lattice"`, for up to four states, which takes none of the sizes below; or a
            regression: `"dbr2"`, `"dbr"`, `"rdbr"`, `"dbdp1"`, `"dbdp2"`, or a subclass of
            `Scheme`; or `"whole_paths"`, one model for all times. `"auto"` takes the lattice for
            few states, or else `"dbr2"` and then whole paths if the gradient stays poor. With
            any size set it takes `"dbr2"` alone. `"collocation"` fits one model to the PDE itself,
            and sets its own sizes. It takes the place of `"dbr2"` for an `average`, `impulses`, a
            `Confined` edge or a `Controlled` system.
        seed: The same seed gives the same result.
        steps: The number of time steps, N. Bermudan dates are added to the grid.
        paths: The number of base points at each step, M.
        inner_samples: The number of inner samples at each base point, K. `"dbr"` and `"rdbr"`
            also take one number per step. `"dbr2"` rounds it up to an even number.
        tolerance: Refine until `Solution.error` is at most this. Sizes that are set are then
            where the refinement starts.
        time_limit: Seconds after which the best result so far is returned. A short limit also
            makes the first pass small. Sizes with which even that cannot end are refused.
        iterations: Optimiser iterations for each fit. `"dbr2"` solves for most of its weights
            directly, and runs the optimiser only where the rest need it.
        batch_size: Base points in each iteration.
        learning_rate: Adam's rate, or its first value, when it decays.
        decay: Lower Adam's rate along a cosine in each fit. The paper keeps it constant.
        standardize: Centre and scale the inputs and outputs of the networks in the paper's
            schemes. The paper does not; `"dbr2"` always does.
        width: Units in each hidden layer. `"dbr2"` adds a network only where it needs one.
        depth: Hidden layers.
        network: `"mlp"`, `"groupsort"`, or a Flax module that maps an input vector to a vector
            of hidden features, to which a linear output layer is added.
        optimizer: An optax optimiser, in place of Adam and `learning_rate`.
        warm_start: Start each step from the networks of the one after it. On for `"dbr2"`,
            off for the paper's schemes.
        check_paths: Fresh paths on which `y0` is checked and its error is measured.
        without: Parts of `"dbr2"` to switch off: `"second_order"`, `"gradient_labels"`,
            `"inner_grid"`, `"steered_paths"`, `"terminal_input"`, `"active_directions"`,
            `"least_squares"`, `"correction"`.
        checkpoint_dir: A folder for finished steps, from which an interrupted solve resumes.
        progress: Show a progress bar. By default, in a terminal or a notebook. Without one, the
            same goes to the logger `dbr_jax`.
        field_tolerance: Refine until `Solution.field_error["grad"]` is at most this.
    """

    scheme: str | type = "auto"
    seed: int = 0
    steps: int | None = None
    paths: int | None = None
    inner_samples: int | Sequence[int] | None = None
    tolerance: float | None = None
    time_limit: float = 600.0
    iterations: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    decay: bool = True
    standardize: bool = True
    width: int | None = None
    depth: int = 2
    network: str | nn.Module = "mlp"
    optimizer: optax.GradientTransformation | None = None
    warm_start: bool | None = None
    check_paths: int | None = None
    without: Sequence[str] = ()
    checkpoint_dir: str | os.PathLike[str] | None = None
    progress: bool | None = None
    field_tolerance: float | None = None

    @property
    def has_tolerance(self) -> bool:
        """Whether the solve goes on until a tolerance is met, or the time limit."""
        return self.tolerance is not None or self.field_tolerance is not None

    def __post_init__(self) -> None:
        # Every field becomes a plain Python value, so that a file can hold it exactly.
        if not isinstance(self.scheme, type):
            self._set("scheme", _one_of("scheme", self.scheme, SCHEMES))
        if not isinstance(self.network, nn.Module):
            self._set("network", _one_of("network", self.network, NETWORKS))
        is_optimizer = hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")
        if self.optimizer is not None and not is_optimizer:
            raise InputError(f"`optimizer` must be an optax optimiser, found {self.optimizer!r}")
        is_one = isinstance(self.without, str) or not isinstance(self.without, Iterable)
        parts = (self.without,) if is_one else self.without
        self._set("without", tuple(_one_of("without", part, PARTS) for part in parts))
        if self.checkpoint_dir is not None:
            self._set("checkpoint_dir", validation.path("checkpoint_dir", self.checkpoint_dir))
        for name in ("decay", "standardize"):
            self._set(name, validation.flag(name, getattr(self, name)))
        for name in ("warm_start", "progress"):
            if getattr(self, name) is not None:
                self._set(name, validation.flag(name, getattr(self, name)))

        self._set("seed", validation.whole_number("seed", self.seed, least=0))
        self._set("depth", validation.whole_number("depth", self.depth))
        self._set("time_limit", validation.positive_number("time_limit", self.time_limit))
        for name in ("steps", "paths", "batch_size", "width", "check_paths"):
            if getattr(self, name) is not None:
                self._set(name, validation.whole_number(name, getattr(self, name)))
        if self.iterations is not None:
            self._set("iterations", validation.whole_number("iterations", self.iterations, least=0))
        for name in ("tolerance", "learning_rate", "field_tolerance"):
            if getattr(self, name) is not None:
                self._set(name, validation.positive_number(name, getattr(self, name)))
        self._check_inner_samples()

    def _check_inner_samples(self) -> None:
        samples: Any = self.inner_samples
        if samples is None:
            return
        samples = samples.tolist() if hasattr(samples, "tolist") else samples
        if not isinstance(samples, list | tuple | range):
            self._set("inner_samples", validation.whole_number("inner_samples", samples))
            return
        counts = tuple(validation.whole_number("inner_samples", count) for count in samples)
        if not counts or self.steps not in (None, len(counts)):
            raise InputError(
                f"`inner_samples` must have one entry for each of the {self.steps} `steps`, "
                f"found {len(counts)}"
            )
        self._set("inner_samples", counts)
        self._set("steps", len(counts))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def _one_of(name: str, value: Any, known: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"unknown `{name}` {value!r}; the known ones are {', '.join(known)}")
    return known[known.index(value)]  # A plain string, even for NumPy's or an enumeration's.
