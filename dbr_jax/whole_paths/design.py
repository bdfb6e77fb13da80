"""What a plan says of the model of whole paths, and of its training."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """Files hold these names. The plan's `Config` has the network's sizes and the batches'."""

    copies: int  # Of g. With none, the model has an anchor instead.
    constants: list[np.ndarray]  # Those of g that the copies train.
    knots: int  # Of a function of each state alone.
    terms: int  # Of the polynomial in time that each weight is.
    rounds: int  # Of policy iteration, each on fresh paths.
    forgetting: float  # The rate at which a gradient's label gives way to the model further on.
    value_weight: float  # In the loss, beside the gradient's.
    outlying: float  # Times the median error. Beyond it the loss grows only linearly.

    @property
    def is_anchored(self) -> bool:
        return not self.copies
