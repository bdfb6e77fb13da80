"""Whether the stated error holds on random contracts that nobody chose, against QuantLib.

They have Black–Scholes, local or Heston volatility, or a square-root rate; any style of exercise;
and dividends or none. It needs the extra `benchmark`.

python -m experiments.contracts --draws=100 --out=results/contracts
"""

import dataclasses
import functools
import sys

from dbr_jax.errors import InputError
from experiments.harness import contracts, draws, longstaff_schwartz, quantlib_prices
from experiments.harness.cli import Command
from experiments.harness.options import Options, Settings
from experiments.harness.runs import Record
from experiments.harness.study import Study


def _solve(contract: contracts.Contract, settings: Settings) -> Record:
    known = draws.Known(contract.equation(), *quantlib_prices.price(contract))
    return dataclasses.asdict(contract) | draws.solve(known, settings)


def _define() -> Options:
    options = Options()
    draws.add_draw_flags(options, "contract")
    return options


def _body(study: Study) -> None:
    if not longstaff_schwartz.is_installed():
        raise InputError("this needs QuantLib: install the extra `benchmark`")
    options, rows = study.options, []
    for index, seeded in draws.draw_settings(options):
        contract = contracts.draw(options.contract_seed, index)
        solve = functools.partial(_solve, contract, seeded)
        record = study.remember("contract", [dataclasses.asdict(contract), seeded], solve)
        rows.append(record | {"draw": index, "kind": f"{contract.model}+{contract.style}"})
        draws.publish(study, "Random contracts", rows)


main = Command("contracts", __doc__, _define, _body, expects_failures=True)

if __name__ == "__main__":
    sys.exit(main())
