"""Whether a change has made any problem worse than the stored results say it was.

Each problem is solved in a fresh process. One that looks worse is solved
with further seeds, and fails if its median run is worse. No result depends on a machine's speed.

python -m experiments.gate --out=results/gate
python -m experiments.gate --out=results/gate --update
"""

from experiments.gate.command import body, define
from experiments.harness.cli import Command

main = Command("gate", __doc__, define, body)
