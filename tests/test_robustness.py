"""The random equations, their command and the cost of a policy. Nothing here calls the solver."""

import dataclasses
import json
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dbr_jax as dbr
from dbr_jax import problems
from experiments import robustness
from experiments.harness import equations, measures
from experiments.harness.policy_cost import fine_grid, policy_cost
from experiments.harness.store import fingerprint

DRAWS = [equations.draw(0, index) for index in range(300)]
CHECKED = (4, 10, 25, 34, 23, 5)  # Between them, they have every formula.


def formulas(draws):
    return {(block.name, getattr(block, "shape", None)) for draw in draws for block in draw.blocks}


def assert_solves(draw):
    """By differences along the noises, at points near x0. Jumps are sampled."""
    equation, random = draw.equation(), np.random.default_rng(0)
    process, x0, horizon = equation.process, np.asarray(equation.x0), equation.horizon
    is_constant = isinstance(process, dbr.Brownian)
    sigma = np.asarray(process.sigma if is_constant else process.sigma(0.0, x0))
    sigma = sigma if sigma.ndim == 2 else np.diag(np.broadcast_to(sigma, x0.shape))
    size, count, step = draw.reference, 256, 3e-5
    on_rows = jax.jit(jax.vmap(draw.exact, (None, 0)))

    def u(t, x):
        """In batches of one shape, which compile once."""
        rows = np.resize(x, (-(-len(x) // count), count, len(x0)))
        return np.concatenate([on_rows(float(t), batch) for batch in rows])[: len(x)]

    assert u(0, x0[None]) == pytest.approx(size, rel=1e-9)
    near = x0 + 0.3 * horizon**0.5 * random.normal(size=(8, sigma.shape[1])) @ sigma.T
    if equation.boundary:
        normals = np.asarray(jax.jit(jax.jacfwd(equation.boundary.inside))(x0))
        assert (normals @ x0 > 0).all()
        near -= 2 * np.minimum(near @ normals.T, 0) @ normals
    np.testing.assert_allclose(
        u(horizon, near), jax.jit(jax.vmap(equation.terminal))(near), rtol=1e-6, atol=1e-6 * size
    )

    @jax.jit
    def drift_and_driver(t, x, y, z):
        drift = process.drift if is_constant else process.drift(t, x)
        return drift, equation.driver(t, x, y, z) if equation.driver else 0.0

    if equation.jumps:
        keys = jax.random.split(jax.random.key(0), 8192)
        sizes = (
            np.asarray(jax.jit(jax.vmap(equation.jumps.move, (0, None, None)))(keys, 0, x0)) - x0
        )

    h, dt = step * horizon**0.5, step * horizon / 100
    for t, x in zip(horizon * np.array([0.05, 0.6, 0.95, 0.995]), near, strict=False):
        (y,), up, down = u(t, x[None]), u(t, x + h * sigma.T), u(t, x - h * sigma.T)
        drift, f = map(np.asarray, drift_and_driver(t, x, y, (up - down) / (2 * h)))
        rate = (u(t + dt, [x + dt * drift]) - u(t - dt, [x - dt * drift]))[0] / (2 * dt)
        terms, noise = [rate, np.sum(up + down - 2 * y) / (2 * h**2), f], 0.0
        if equation.jumps:
            gains = equation.jumps.rate * (u(t, x + sizes) - y)
            terms, noise = [*terms, gains.mean()], gains.std() / len(gains) ** 0.5
        assert abs(sum(terms)) < 1e-4 * max(*np.abs(terms), y / horizon) + 4 * noise

    for event in equation.events:
        before, moved = event.time - 1e-9 * horizon, jax.jit(jax.vmap(event.move))(near)
        after = u(event.time + 1e-9 * horizon, moved)
        np.testing.assert_allclose(u(before, near), after, rtol=1e-5, atol=1e-9 * size)
    if equation.boundary:
        t, on_face = horizon / 2, near - np.outer(near @ normals[0], normals[0])
        if isinstance(equation.boundary, dbr.Reflecting):
            conormal = sigma @ sigma.T @ normals[0] / np.linalg.norm(sigma.T @ normals[0])
            found, wanted = u(t, on_face + h * conormal), u(t, on_face - h * conormal)
        else:
            found, wanted = u(t, on_face), equation.boundary.value
            wanted = (
                jax.jit(jax.vmap(wanted, (None, 0)))(t, on_face) if callable(wanted) else wanted
            )
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9 * size)


@pytest.mark.parametrize("index", CHECKED)
def test_a_draw_solves_its_equation(index):
    with jax.enable_x64(True):
        assert_solves(DRAWS[index])


def test_a_draw_is_first_used_in_single_precision_and_under_jit():
    draw = equations.draw(0, 9)
    equation = draw.equation()
    at_x0 = jax.jit(lambda x: (equation.terminal(x), draw.exact(0.0, x)))
    terminal, value = at_x0(equation.x0)
    assert terminal > 0 and float(value) == pytest.approx(draw.reference, rel=1e-4)


def test_the_checked_draws_have_every_formula():
    assert formulas(DRAWS[index] for index in CHECKED) == formulas(DRAWS)


def test_the_seed_and_the_index_choose_the_draw():
    first, again, *others = (
        fingerprint(dataclasses.asdict(equations.draw(*pair)))
        for pair in ((1, 2), (1, 2), (1, 3), (2, 2))
    )
    assert first == again and first not in others


def test_draws_span_kinds_and_orders_of_magnitude():
    blocks = [block for draw in DRAWS for block in draw.blocks]
    controls = [block for block in blocks if block.name == "control"]
    assert {block.name for block in blocks} == set(equations.BLOCKS)
    assert min(draw.dim for draw in DRAWS) == 1 and 28 <= max(draw.dim for draw in DRAWS) <= 31
    assert {np.sign(draw.discount) for draw in DRAWS} == {-1, 0, 1}
    for numbers, decades in (
        ([draw.horizon for draw in DRAWS], 3),
        ([draw.unit for draw in DRAWS], 6),
        ([draw.lengths[0] for draw in DRAWS], 4),
        ([block.stiffness[0] for block in blocks if block.stiffness[0] > 0], 4),
        ([block.steepness[0] for block in controls], 2),
        ([abs(block.target[0]) for block in controls], 2),
    ):
        assert np.ptp(np.log10(numbers)) > decades
    assert not any("reflecting" in draw.kind and "absorbing" in draw.kind for draw in DRAWS)


def test_the_command_counts_outcomes_and_resumes(tmp_path, monkeypatch, capfd):
    # By the solver's seed, which is the draw's index: the true and the stated relative error.
    outcomes, solved = {30: (0.001, 0.002), 31: (0.05, 0.01), 33: (np.nan, np.inf)}, []

    def solve(equation, config):
        solved.append(config.seed)
        if config.seed not in outcomes:
            raise dbr.SolverError("blew up")
        true, stated = DRAWS[config.seed].reference * np.array(outcomes[config.seed])
        y0 = DRAWS[config.seed].reference + true
        others = {"status": "ok", "error_parts": {}, "times": [0, 1], "config": config}
        return types.SimpleNamespace(y0=y0, error=stated, **others)

    monkeypatch.setattr(dbr, "solve", solve)
    monkeypatch.setattr("experiments.harness.cache.disable", lambda: None)
    flags = ["--first=30", "--draws=4", "--json", "--nocache", f"--out={tmp_path}"]
    for _ in range(2):
        assert robustness.main(flags) == 0
        tables = json.loads(capfd.readouterr().out)["tables"]
        counts = {"draws": 4, "raised": 1, "accurate": 1, "covered": 1, "silent_misses": 2}
        assert tables["robustness"][0].items() >= counts.items()
        assert tables["robustness_draws"][2]["failure"] == "SolverError: blew up"
    assert solved == [30, 31, 32, 33, 32]
    assert robustness.main([*flags, "--dim=3"]) == 2


def scaled_policy(benchmark, gain):
    """The best policy times `gain`, for an equation with unit noise."""
    times = np.linspace(0, benchmark.equation.horizon, 5)
    return types.SimpleNamespace(
        equation=benchmark.equation,
        times=times,
        z=lambda t, x, extrapolate: gain * benchmark.field(t, x)[1],
    )


def test_the_best_policy_costs_the_value_and_another_costs_more():
    benchmark = problems.repelling()
    best, other = (policy_cost(scaled_policy(benchmark, g), paths=64, steps=100) for g in (1, 1.5))
    assert best.mean == pytest.approx(benchmark.reference, abs=4 * best.standard_error)
    assert best.standard_error < 0.005 * benchmark.reference
    assert other.mean > 1.03 * benchmark.reference


def test_the_fine_grid_divides_the_given_one_and_shrinks_at_the_horizon():
    times = [0.0, 0.3, 0.31, 2.0]
    grid = fine_grid(times, 50)
    assert set(times) <= set(grid)
    assert np.diff(grid).min() > 0 and np.diff(grid).max() < 0.0401 and grid[-2] > 2 - 1e-4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"driver": lambda t, x, y, z: -y - z @ z}, "does not depend on y"),
        ({"driver": None}, "needs a Brownian or a Diffusion, a `driver`"),
        ({"boundary": dbr.Reflecting(jnp.exp)}, "with `boundary`"),
    ],
)
def test_the_cost_is_refused_where_it_would_be_wrong(changes, message):
    equation = dataclasses.replace(problems.repelling().equation, **changes)
    with pytest.raises(dbr.InputError, match=message):
        policy_cost(types.SimpleNamespace(equation=equation))


def test_a_control_problem_is_judged_on_its_optimal_paths():
    assert measures.fresh_points(problems.far_target(), 0.5, 64).mean() == pytest.approx(1.5, 0.02)
    coupled = measures.fresh_points(problems.price_impact(2), 0.5, 64)
    assert coupled.shape == (64, 2) and coupled.std(axis=0).min() > 0
