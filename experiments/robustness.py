"""Whether the solver answers random equations that nobody tuned it on, against exact solutions.

They have 1 to 31 states, and mix mean reversion, control, discounting, flat boundaries, jumps and
flags, over orders of magnitude of stiffness, steepness, distance, horizon and units. With
--few_states they have 1 to 3, and include options and stationary problems.

python -m experiments.robustness --draws=100 --out=results/robustness
"""

import functools
import sys

from experiments.harness import draws, equations, few_states
from experiments.harness.cli import Command
from experiments.harness.options import Options
from experiments.harness.study import Study
from experiments.harness.tables import Row


def _draw(options: Options, index: int) -> tuple[str, draws.Known]:
    if options.few_states:
        return few_states.kind_of(index), few_states.draw(options.equation_seed, index)
    draw = equations.draw(options.equation_seed, index)
    return draw.kind, draws.Known(draw.equation(), draw.reference)


def _define() -> Options:
    options = Options()
    draws.add_draw_flags(options, "equation")
    options.add_switch("few_states", False, "Draw the equations that have one to three states.")
    options.add_switch("expectation", False, "Call `expectation`, which refuses some of them.")
    return options


def _body(study: Study) -> None:
    options, rows = study.options, list[Row]()
    for index, seeded in draws.draw_settings(options):
        kind, known = _draw(options, index)
        solve = functools.partial(draws.solve, known, seeded, options.expectation)
        identity = [kind, known.reference, seeded, options.expectation]
        rows.append(study.remember("equation", identity, solve) | {"draw": index, "kind": kind})
        draws.publish(study, "Random equations", rows)


main = Command("robustness", __doc__, _define, _body, expects_failures=True)

if __name__ == "__main__":
    sys.exit(main())
