"""The functions of the state that the default model is built on, one kind to a file."""

from dbr_jax.regression.inputs.axes import Axes
from dbr_jax.regression.inputs.base import Input, Point
from dbr_jax.regression.inputs.forms import Forms
from dbr_jax.regression.inputs.gated import Gated
from dbr_jax.regression.inputs.given import Source, Terminal
from dbr_jax.regression.inputs.pool import Pool
from dbr_jax.regression.inputs.walled import Walled

__all__ = ["Axes", "Forms", "Gated", "Input", "Point", "Pool", "Source", "Terminal", "Walled"]
