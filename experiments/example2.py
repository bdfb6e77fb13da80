"""Example 2 of the paper: an unbounded solution that oscillates faster as d grows.

python -m experiments.example2 --preset=paper --dim=2 --steps=10,20,30 --scheme=dbr,dbdp1 --runs=10
"""

import sys

from experiments.harness import examples
from experiments.harness.cli import Command
from experiments.harness.options import Options, Settings
from experiments.harness.study import Study

_FEWEST_STEPS = {1: 10, 2: 10, 8: 70, 15: 120, 20: 90}  # In the paper's table for each d.


def paper_sizes(dim: int) -> Settings:
    """The paper gives no K, M or rate. K is its authors', M is Example 1's, the rate is Adam's."""
    return {
        "steps": _FEWEST_STEPS[min(_FEWEST_STEPS, key=lambda tabled: abs(tabled - dim))],
        "paths": 10_000,
        "inner_samples": 400,
        "iterations": 3000,
        "batch_size": 400,
        "learning_rate": 1e-3,
        "width": dim + 10,
    }


def _define() -> Options:
    note = "its smallest N for the nearest d, M = 10000, K = 400, 3000 iterations, width d + 10"
    return examples.define(8, note)


def _body(study: Study) -> None:
    examples.sweep(study, "Example 2", "example2", paper_sizes)


main = Command("example2", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
