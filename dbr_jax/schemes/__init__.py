"""The schemes, by name."""

from dbr_jax.errors import InputError
from dbr_jax.schemes.base import BaseScheme
from dbr_jax.schemes.dbdp1 import Dbdp1
from dbr_jax.schemes.dbdp2 import Dbdp2
from dbr_jax.schemes.dbr import Dbr
from dbr_jax.schemes.dbr2 import Dbr2
from dbr_jax.schemes.rdbr import Rdbr

_BY_NAME: dict[str, type[BaseScheme]] = {
    "dbr2": Dbr2,
    "whole_paths": Dbr2,  # Its plan starts from that one's.
    "dbr": Dbr,
    "rdbr": Rdbr,
    "dbdp1": Dbdp1,
    "dbdp2": Dbdp2,
}


def scheme_class(scheme: str | type) -> type[BaseScheme]:
    if isinstance(scheme, str):
        return _BY_NAME[scheme]
    if not issubclass(scheme, BaseScheme):
        raise InputError(f"`scheme` must be a name or a subclass of Scheme, found {scheme!r}")
    return scheme
