"""Section 4.1 of the paper: DBR for variational inequalities."""

from dbr_jax.schemes.dbr import Dbr


class Rdbr(Dbr):
    """The losses of DBR with max(Y', Φ) in place of Y'; the network is the value before reflection.

    `Scheme.value` takes that maximum at every time at which stopping is allowed.
    """

    reflects = True
