"""What the default model is built on. The planner chooses it, and a file holds it."""

from flax import struct

from dbr_jax.regression.compression import Compression
from dbr_jax.regression.inputs import Input, TensorProduct
from dbr_jax.regression.modes import Modes
from dbr_jax.runtime.arrays import Array, static


class Basis(struct.PyTreeNode):
    """Coordinates are the process's chart, centred and scaled."""

    centre: Array  # (d,)
    scale: Array  # (d,)
    directions: Array  # (d, r): orthonormal in the coordinates, the steepest first.
    # One for each direction that the network reads. It shrinks those with little slope.
    emphasis: Array
    inputs: tuple[Input, ...]
    cells: int  # Of each spline.
    closed: bool = static()  # u varies along the directions alone.
    quadratic: bool = static()
    deep: bool = static()  # There is a network.
    modes: Modes | None = None
    has_parameters: bool = static(default=False)  # u is then a joint function of all of them.
    # (d,): the states in which labels have the right slopes, unless all do.
    trusted: Array | None = None
    compression: Compression | None = None
    # The only input is then a `Ridges` with a row for each output, and no other output reads it.
    has_own_splines: bool = static(default=False)

    @property
    def anchors(self) -> int:
        """The model has so many outputs for each component of u."""
        return 1 if self.modes is None else len(self.modes.anchors)

    @property
    def rank(self) -> int:
        """The number of directions along which u may vary."""
        return self.directions.shape[1 if self.closed else 0]

    @property
    def has_tensor_products(self) -> bool:
        return any(isinstance(input_, TensorProduct) for input_ in self.inputs)
