"""The functions of the state that the default model is built on, one kind to a file."""

from dbr_jax.regression.inputs.axes import Axes
from dbr_jax.regression.inputs.base import Input, Point, Weights
from dbr_jax.regression.inputs.boundary_layer import BoundaryLayer
from dbr_jax.regression.inputs.given import SourceTerm, TerminalValue
from dbr_jax.regression.inputs.log_sum_exp import LogSumExp
from dbr_jax.regression.inputs.ridges import Ridges
from dbr_jax.regression.inputs.tensor_product import TensorProduct

__all__ = [
    "Axes",
    "BoundaryLayer",
    "Input",
    "LogSumExp",
    "Point",
    "Ridges",
    "SourceTerm",
    "TensorProduct",
    "TerminalValue",
    "Weights",
]
