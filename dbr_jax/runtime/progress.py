"""Progress bars on standard error."""

from tqdm import tqdm

from dbr_jax.config import Config
from dbr_jax.runtime.devices import is_lead_process


def progress_bar(config: Config, task: str, total: int) -> tqdm:
    """A bar with the time left. It starts again from zero if it is advanced past its total."""
    hidden = None if config.progress is None else not config.progress  # None: unless a terminal.
    return _Repeating(
        desc=task,
        total=total,
        unit="step",
        leave=False,
        disable=hidden if is_lead_process() else True,
    )


class _Repeating(tqdm):
    def update(self, n: float | None = 1) -> bool | None:
        if not self.disable and self.n == self.total:
            self.reset()
        return super().update(n)
