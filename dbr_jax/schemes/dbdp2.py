"""DBDP2 of Huré, Pham and Warin: the pathwise loss with Z = σᵀ∇Y."""

from dbr_jax.schemes.dbdp1 import Dbdp1
from dbr_jax.schemes.scheme import Stage


class Dbdp2(Dbdp1):
    """The loss of DBDP1. No stage trains a Z network, so `Scheme.z` differentiates Y."""

    stages = (Stage(("y",), Dbdp1.residual),)
