"""What a solve is doing: a bar in a terminal or a notebook, and otherwise the same in the log."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

from dbr_jax.runtime.devices import is_lead_process

_LOG = logging.getLogger("dbr_jax")
_QUIET_SECONDS = 10  # After so long with no line in the log, the next step writes one.


class Progress:
    """`seconds_left` is the most that the solve may still take, if that is known."""

    def __init__(self, shown: bool | None, seconds_left: Callable[[], float | None]) -> None:
        is_watched = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
        self._is_shown = is_lead_process() and (is_watched if shown is None else shown)
        self._seconds_left, self._result, self._task = seconds_left, "", ""
        self._bar: tqdm | None = None
        self._logged = time.perf_counter()

    @contextlib.contextmanager
    def stage(self, task: str, steps: int, compiles: bool = False) -> Iterator[None]:
        """If it `compiles`, it says so until its first step ends."""
        self._task, text = task, f"compiling, then {task}" if compiles else task
        self._log(f"{text}, {steps} steps")
        with tqdm(
            desc=text, total=steps, unit="step", leave=False, disable=not self._is_shown
        ) as self._bar:
            self._bar.set_postfix_str(self._state)
            yield

    def advance(self) -> None:
        """The bar starts again from zero if it is advanced past its total."""
        if time.perf_counter() - self._logged > _QUIET_SECONDS:
            self._log(self._task)
        if self._is_shown and self._bar is not None:
            if self._bar.n == self._bar.total:
                self._bar.reset()
            self._bar.set_description_str(self._task, refresh=False)
            self._bar.set_postfix_str(self._state, refresh=False)
            self._bar.update()

    def show(self, value: float, error: float) -> None:
        self._result = f"y0 = {value:.6g} ± {error:.2g}, "
        self._log(self._task)
        if self._bar is not None:
            self._bar.set_postfix_str(self._state)

    @property
    def _state(self) -> str:
        left = self._seconds_left()
        return self._result + (
            "measuring the speed" if left is None else f"at most about {left:.0f} s left"
        )

    def _log(self, text: str) -> None:
        self._logged = time.perf_counter()
        if is_lead_process() and not self._is_shown:
            _LOG.info("%s: %s", text, self._state)
