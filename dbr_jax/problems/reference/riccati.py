"""The cost of linear-quadratic control, from the matrix Riccati equation."""

import numpy as np
from scipy import linalg


def quadratic_cost(
    left: float, x: np.ndarray, feedback: np.ndarray, running: np.ndarray, final: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least cost from each row of `x` with the time `left`, and its gradient.

    The state follows dX = (AX + a) dt + dW, at the cost ∫(XᵀPX + |a|²/2) dt + XᵀQX. Then
    u = xᵀMx + c, where M' = MA + AᵀM + P − 2M² and c' = tr M. Writing M = VU⁻¹ makes it linear.
    """
    identity = np.eye(len(feedback))
    hamiltonian = np.block([[-feedback, 2 * identity], [running, feedback.T]])
    u, v = np.split(linalg.expm(left * hamiltonian) @ np.vstack([identity, final]), 2)
    gradients = 2 * x @ np.linalg.solve(u.T, v.T)
    constant = (np.linalg.slogdet(u)[1] + left * np.trace(feedback)) / 2
    return np.sum(x * gradients, axis=1) / 2 + constant, gradients
