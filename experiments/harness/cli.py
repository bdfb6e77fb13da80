"""Runs a command: its flags, the compilation cache, its report and its exit status."""

import contextlib
import dataclasses
import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence

import jax

from dbr_jax.errors import InputError, SolverError
from dbr_jax.runtime.devices import is_lead_process
from experiments.harness import cache
from experiments.harness.options import Options
from experiments.harness.study import Study

_HELP = {"--help", "-help", "-h", "--helpfull", "--helpshort"}


@dataclasses.dataclass(frozen=True)
class Command:
    """Call it with the arguments. It returns 0, 1 if the work broke down, or 2 for a mistake.

    Attributes:
        expects_failures: A solve that breaks down is one of the outcomes being measured.
    """

    name: str
    description: str | None
    define: Callable[[], Options]
    body: Callable[[Study], None]
    expects_failures: bool = False

    def __call__(self, arguments: Sequence[str] | None = None) -> int:
        arguments = sys.argv[1:] if arguments is None else arguments
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # For consoles that lack ± or σ.
        try:
            return self._run(arguments)
        except InputError as error:
            return self._stop(2, str(error))
        except (SolverError, OSError) as error:
            return self._stop(1, str(error))
        except KeyboardInterrupt:
            return self._stop(130, "interrupted; with --out, the same command resumes")

    def _run(self, arguments: Sequence[str]) -> int:
        options = self.define()
        if _HELP.intersection(arguments):
            print(f"Usage: python -m experiments.{self.name} [flags]\n")
            print((self.description or "").strip(), options.help(), sep="\n")
            return 0
        options.parse(arguments)
        if options.cluster:
            _join_cluster(options.cluster)
        if options.cache:
            cache.enable(options.cache_dir)
        else:
            cache.disable()

        with _output_to_stderr():
            study = Study(self.name, options)
            self.body(study)
        if is_lead_process():
            print(study.json() if options.json else study.markdown().rstrip())
        if study.faults:
            return self._stop(1, f"failed: {', '.join(study.faults)}")
        if study.failures and not self.expects_failures:
            return self._stop(1, f"{study.failures} of the runs failed")
        return 0

    def _stop(self, status: int, message: str) -> int:
        print(f"{self.name}: {' '.join(message.split())}", file=sys.stderr)
        return status


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keeps standard output for the report, even from native code such as JAX's collectives."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _join_cluster(launcher: str) -> None:
    try:
        jax.distributed.initialize(cluster_detection_method=launcher)
    except (KeyError, ValueError) as error:
        raise InputError(f"--cluster={launcher} found no such job: missing {error}") from error
