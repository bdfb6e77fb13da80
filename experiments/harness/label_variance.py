"""The noise in the labels of DBR and DBDP1, with the exact solution in place of the networks."""

import jax
import jax.numpy as jnp

from dbr_jax.parts.bind import bind
from dbr_jax.problems import Benchmark
from experiments.harness import measures
from experiments.harness.tables import Column, Row

_POINTS, _REPEATS = 128, 64

COLUMNS = (
    Column("inner_samples", "K", "d"),
    Column("dbr_y", "Y, DBR", ".2e"),
    Column("dbdp1_y", "Y, DBDP1", ".2e"),
    Column("dbdp1_residual", "Y, DBDP1 net of Z dW", ".2e"),
    Column("dbr_z", "Z, DBR", ".2e"),
    Column("dbdp1_z", "Z, DBDP1", ".2e"),
)
NOTE = (
    "Variances given the base point, averaged over base points at T/2, summed over components. "
    "With Y' the exact u one Euler step later, DBR's labels are means of Y' and Y' dW / h over K "
    "samples. DBDP1 sees one Y', from which its loss subtracts Z dW; for Z that loss amounts to "
    "the label (Y' - E Y') dW / h."
)


def measure(benchmark: Benchmark, steps: int, inner_samples: int, seed: int) -> Row:
    exact, dynamics = benchmark.exact, bind(benchmark.equation).dynamics
    assert exact is not None
    t, h = benchmark.equation.horizon / 2, benchmark.equation.horizon / max(steps, 2)

    def at_point(point: tuple[jax.Array, ...]) -> dict[str, jax.Array]:
        key, x, z = point
        dw = h**0.5 * jax.random.normal(key, (_REPEATS * inner_samples, dynamics.noises))
        ends = jnp.asarray(jax.vmap(lambda dw: dynamics.euler(t, h, x, dw))(dw))
        later = jax.vmap(lambda end: exact(t + h, end).reshape(-1))(ends)

        def weighted(values: jax.Array) -> jax.Array:
            return values[:, :, None] * dw[:, None, :] / h

        def inner_mean(values: jax.Array) -> jax.Array:
            return values.reshape(_REPEATS, inner_samples, -1).mean(axis=1)

        labels = {
            "dbr_y": inner_mean(later),
            "dbdp1_y": later,
            "dbdp1_residual": later - dw @ z.T,
            "dbr_z": inner_mean(weighted(later)),
            "dbdp1_z": weighted(later - later.mean(axis=0, keepdims=True)),
        }
        return {name: jnp.var(label, axis=0, ddof=1).sum() for name, label in labels.items()}

    x = measures.fresh_points(benchmark, t, _POINTS)
    z = measures.exact_values(benchmark, t, x)[1]
    keys = jax.random.split(jax.random.key(seed), _POINTS)
    with jax.default_matmul_precision("highest"):
        variances = jax.device_get(jax.lax.map(at_point, (keys, x, z)))
    return {"inner_samples": inner_samples} | {k: float(v.mean()) for k, v in variances.items()}
