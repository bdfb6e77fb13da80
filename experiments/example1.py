"""Example 1 of the paper: a Burgers-type front, with u(0, 0) = 0.5 in every dimension.

python -m experiments.example1 --dim=50,80,100 --scheme=dbr2,dbr --runs=10 --out=results/example1
"""

import sys

from experiments.harness import examples
from experiments.harness.cli import Command
from experiments.harness.options import Options, Settings
from experiments.harness.study import Study

_EQUATIONS = {
    "paper": ("Example 1", "example1"),
    "authors": ("Example 1, as in the authors' code", "example1_authors"),
}


def paper_sizes(dim: int) -> Settings:
    """The paper gives neither K nor the batch size; those two are from its authors' code."""
    return {
        "steps": 10,
        "paths": 10_000,
        "inner_samples": 200,
        "iterations": 6000,
        "batch_size": 64,
        "learning_rate": 5e-4,
        "width": dim + 110,
    }


def _define() -> Options:
    options = examples.define(100, "N = 10, M = 10000, K = 200, 6000 iterations, width d + 110")
    text = "The equation of the paper, or the one in its authors' code, whose value is not 0.5."
    options.add_choice("equation", "paper", text, tuple(_EQUATIONS))
    return options


def _body(study: Study) -> None:
    examples.sweep(study, *_EQUATIONS[study.options.equation], paper_sizes)


main = Command("example1", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
