"""The lattice on each part of an equation, and all that a solution does with its tables."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import manufactured
import numpy as np
import pytest
from conftest import slow_but, wave, wave_solution, wave_y0
from scipy.stats import norm
from test_combinations import SOLVED

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.lattice import step
from dbr_jax.lattice.mesh import Axis, Demand, placed
from dbr_jax.lattice.refinement import limit
from dbr_jax.storage import journal
from experiments.harness import few_states

LATTICE = dbr.Config(scheme="lattice")


def assert_right(equation, value, within=5e-4, config=LATTICE):
    solution = dbr.solve(equation, config)
    assert solution.status == "ok"
    assert np.abs(solution.y0 - np.asarray(value)).max() <= solution.error
    assert solution.error < within * np.abs(value).max()
    return solution


def put(**parts):
    payoff = lambda x: jnp.maximum(100 - x[0], 0)  # noqa: E731
    return dbr.Equation(dbr.GeometricBrownian(0.0, 0.2), 100.0, 1.0, payoff, **parts)


def put_and_delta(t, x):
    deviation = 0.2 * (1 - t) ** 0.5
    above = np.log(x / 100) / deviation + deviation / 2
    return 100 * norm.sf(above - deviation) - x * norm.sf(above), -norm.sf(above)


@pytest.fixture(scope="module")
def solved_put():
    return assert_right(put(), put_and_delta(0, 100)[0], within=5e-5)


@pytest.mark.core
def test_reads_are_right_or_refused(solved_put):
    x = np.geomspace(5, 2000, 400)
    x = x[np.asarray(solved_put.in_region(0.5, x))]
    assert x.min() < 50 and x.max() > 200 and len(x) < 300
    u, delta = put_and_delta(0.5, x)
    np.testing.assert_allclose(jax.jit(solved_put.u)(0.5, x), u, atol=5e-3)
    np.testing.assert_allclose(solved_put.grad(0.5, x)[:, 0], delta, atol=1e-3)
    assert solved_put.hessian(0.0, 100.0).item() == pytest.approx(norm.pdf(0.1) / 20, rel=5e-3)
    with pytest.raises(dbr.InputError, match="outside all that was solved"):
        solved_put.u(0.5, 2000.0)
    assert solved_put.in_region(0.5, dbr.simulate(solved_put, 0.5, 10**6)).all()


def test_the_slope_on_a_natural_limit():
    benchmark = problems.square_root(dim=1)
    found = dbr.solve(benchmark.equation).grad(1.0, 0.0)
    assert found == pytest.approx(benchmark.field(1.0, np.zeros((1, 1)))[1][0], rel=1e-3)


def test_a_check_and_paths(solved_put):
    found, (u, delta) = solved_put.check(0.5, 85.0), put_and_delta(0.5, 85.0)
    assert abs(found.u - u) <= found.u_error < 1e-3
    assert abs(found.grad[0] - delta) <= found.grad_error[0] < 1e-3
    assert solved_put.paths([0.5], 20_000).total.mean() == pytest.approx(solved_put.y0, rel=0.03)


def test_a_file_knows_its_equation(solved_put, tmp_path):
    solved_put.save(tmp_path / "put.dbr")
    loaded = dbr.load(tmp_path / "put.dbr", put())
    assert repr(loaded) == repr(solved_put) and loaded.config == solved_put.config
    assert loaded.u(0.3, 90.0) == solved_put.u(0.3, 90.0)
    with pytest.raises(dbr.InputError, match="`terminal` differs"):
        dbr.load(tmp_path / "put.dbr", dataclasses.replace(put(), terminal=lambda x: x[0]))


def test_a_region_and_a_tolerance():
    solution = dbr.solve(put(region=(40, 200)), dbr.Config("lattice", tolerance=1e-4))
    x = np.linspace(40, 200, 100)
    errors = np.abs(solution.u(0.0, x) - put_and_delta(0, x)[0])
    assert solution.status == "tolerance_met" and solution.region_error <= 1e-4
    assert np.mean(errors <= solution.region_error + 1e-5) >= 0.9


def test_an_american_put():
    benchmark = problems.get("put")
    solution = dbr.solve(benchmark.equation, LATTICE)
    bounds = solution.bounds()
    assert bounds.lower < benchmark.reference < bounds.upper < bounds.lower + 1e-3
    assert solution.exercise(0.5, [30.0, 40.0, 70.0]).tolist() == [True, False, False]


@pytest.mark.parametrize("parts", slow_but(SOLVED, *SOLVED[1:]))
def test_parts_are_right_together(parts):
    parts = parts.split()
    u = manufactured.solution(parts)
    solution = assert_right(manufactured.equation(parts), u(0.0, manufactured.X0), within=2e-3)
    x = np.linspace(0.7, 1.7, 9)[:, None]
    np.testing.assert_allclose(solution.u(0.3, x), jax.vmap(u, (None, 0))(0.3, x), atol=2e-3)


def escape():
    """Most paths never end."""
    ruin = dbr.Absorbing(lambda x: x[0], 1.0)
    return dbr.Equation(dbr.Brownian(1.0, 1.0), 0.5, math.inf, None, boundary=ruin), math.exp(-1)


def fixation():
    """u is flat beside the face to which it owes everything, 2,000 times as far as x0."""
    process = dbr.Diffusion(
        lambda t, p: p * (1 - p) / 200, lambda t, p: jnp.sqrt(jnp.maximum(p * (1 - p), 0) / 2000)
    )
    ends = dbr.Absorbing(lambda p: jnp.concatenate([p, 1 - p]), lambda t, p: 1.0 * (p[0] > 0.5))
    value = math.expm1(-0.01) / math.expm1(-20)
    return dbr.Equation(process, 1 / 2000, math.inf, None, boundary=ends), value


def walk_home():
    """With no action the mean time is infinite."""
    process = dbr.Controlled(lambda t, x, a: a, lambda t, x, a: 0.3, lambda *_: 1.0, ([-1], [1]))
    return dbr.Equation(process, 1.0, math.inf, None, boundary=dbr.Absorbing(jnp.sum, 0.0)), 1.0


def logistic():
    process = dbr.Controlled(
        lambda t, x, a: (1 - a) * x * (1 - x) / 2, lambda t, x, a: 0.0, None, ([0.0], [0.5])
    )
    return dbr.Equation(process, 0.01, 20.0, lambda x: x[0]), 1 / (1 + 99 * math.exp(-5))


def of_catalogue(name, **numbers):
    benchmark = problems.get(name, **numbers)
    return benchmark.equation, benchmark.reference


def correlated_ball():
    """The mean time to leave a disc depends only on the sum of the variances."""
    process, disc = (
        dbr.Brownian(np.array([[1, 0], [0.8, 0.6]])),
        dbr.Absorbing(lambda x: 1 - x @ x, 0),
    )
    return dbr.Equation(process, [0.3, 0.2], math.inf, None, lambda *_: 1.0, boundary=disc), 0.435


def reflecting_disc():
    """u = |x|² + 2 (1 − t) + x₀, whose inward slope on the circle the flux undoes."""
    disc = dbr.Reflecting(lambda x: 1 - x @ x, lambda t, x, y: 2 + x[0])
    equation = dbr.Equation(
        dbr.Brownian(1.0), [0.3, 0.2], 1.0, lambda x: x @ x + x[0], boundary=disc
    )
    return equation, 2.43


def narrow_source():
    """It is far narrower than a cell. The value is its mass times the paths' local time there."""
    source = lambda t, x, y, z: jnp.exp(-(((x[0] - 0.7) / 1e-3) ** 2) / 2) / 1e-2  # noqa: E731
    local_time = 2 * (norm.pdf(0.7) - 0.7 * norm.sf(0.7))
    equation = dbr.Equation(dbr.Brownian(1.0), 0.0, 1.0, lambda x: 1 + x[0], source)
    return equation, 1 + local_time * (2 * np.pi) ** 0.5 / 10


def far_well():
    """Only full speed one way reaches it, and a shallow well at x0 leads elsewhere."""
    process = dbr.Controlled(lambda t, x, a: a, lambda t, x, a: 0.0, None, ([-1], [1]))
    wells = lambda x: -jnp.exp(-((x[0] - 1.7) ** 2) / 0.005) - 0.3 * jnp.exp(-(x[0] ** 2))  # noqa: E731
    return dbr.Equation(process, 0.0, 2.0, wells), -1.016677


CASES = {
    "escape": escape,
    "fixation": fixation,
    "walk home": walk_home,
    "logistic": logistic,
    "stiff flux": lambda: of_catalogue("stiff_robin", dim=1),
    "a flag": lambda: of_catalogue("autocall"),
    "one volatile day": lambda: of_catalogue("earnings_day"),
    "a rare payoff": lambda: of_catalogue("rare_nonlinear", dim=1),
    "a chain of decisions": lambda: of_catalogue("gated_chain", dim=1),
    "correlated ball": correlated_ball,
    "reflecting disc": reflecting_disc,
    "ruin by jumps": lambda: of_catalogue("ruin_by_jumps"),
    "heavy tails": lambda: of_catalogue("sabr"),
    "a layer at the limit of float32": lambda: of_catalogue("tiny_volatility"),
    "a policy faster than the noise": lambda: of_catalogue("regulator", dim=2),
    "a far well": far_well,
    "a narrow source": narrow_source,
    "three states": lambda: of_catalogue("heat", dim=3),
}


@pytest.mark.parametrize("name", slow_but(CASES, "escape", "fixation"))
def test_a_known_value(name):
    assert_right(*CASES[name](), within=1e-3)


HIDDEN = {
    "x0 just beside the edge of exercise": (1, 64),
    "an oblique barrier": (1, 57),
    "a face just beyond the first box": (2, 23),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HIDDEN)
def test_what_the_levels_hide(name):
    known = few_states.draw(*HIDDEN[name])
    solution = dbr.solve(known.equation)
    assert abs(solution.y0 - known.reference) <= solution.error < 2e-3 * known.reference


@pytest.mark.slow
def test_the_stated_error_of_the_gradient():
    solution = assert_right(wave(), wave_y0())
    x = dbr.simulate(wave(), 0.5, 1000)
    exact = jax.vmap(jax.grad(wave_solution, 1), (None, 0))(0.5, x)
    error = np.linalg.norm(solution.grad(0.5, x) - exact) / np.linalg.norm(exact)
    assert error < 5e-3 and 1 / 3 < solution.field_error["grad"] / error < 3


@pytest.mark.slow
def test_a_rare_payoff_is_judged_by_the_error_at_x0():
    assert_right(*of_catalogue("rare_digital"), within=1e-2)


def test_a_mean_time_that_is_infinite_is_no_answer():
    equation = dataclasses.replace(escape()[0], process=dbr.Brownian(1.0), driver=lambda *_: 1.0)
    with pytest.raises(dbr.InputError, match="no bounded solution"):
        dbr.solve(equation, LATTICE)


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda: dbr.solve(put(), dbr.Config("lattice", paths=100)), "has no `paths`"),
        (lambda: dbr.solve(problems.hjb(dim=100).equation, LATTICE), "1 to 4 states.*found 100"),
    ],
)
def test_what_it_cannot_do_is_refused(solve, message):
    with pytest.raises(dbr.InputError, match=message):
        solve()


@pytest.mark.parametrize("orders", [[1], [2], [1, 2], [0.5], [2, 3], [1.5, 2]])
def test_the_bound_holds_for_any_order(orders):
    errors = sum(2.0 ** (-order * np.arange(5)) for order in orders)
    found = limit(1 + errors[:, None], is_rough=False)
    assert abs(found.value[0] - 1) <= found.bound[0] < 2 * errors[-1]


def test_nodes_are_graded_and_keep_their_anchors():
    demand = Demand(np.array([-1, 0, 0.1, 1.0]), np.array([1, 100, 1, 1.0]))
    axis = placed(Axis(np.zeros(0)), np.array([-50, 3.0]), demand, 40, [0.3])
    coarse, fine = axis.refined(0), axis.refined(3)
    assert {-50, 0.3, 3} <= set(coarse) and np.array_equal(fine[::8], coarse)
    cells = np.diff(fine)
    assert np.abs(np.diff(np.log(cells))).max() < 0.35 and abs(fine[cells.argmin()]) < 0.1


def test_changes_that_keep_growing_are_no_bound():
    assert limit(1 + 1e-6 * 2.0 ** np.arange(4)[:, None], is_rough=False).bound[0] > 1e-3


def test_a_step_compiles_once_for_all_dates_and_lowers_for_cuda(monkeypatch, compilations):
    calls, original = [], step.step
    monkeypatch.setattr(step, "step", lambda *given: calls.append(given) or original(*given))
    dbr.solve(of_catalogue("put", dates=7)[0], LATTICE)
    assert len(calls) > 100 and compilations.count("jit(step)") <= 1
    with jax.enable_x64():
        traced = jax.jit(original.function, static_argnames="is_american").trace(*calls[0])
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_an_interrupted_solve_resumes_with_the_same_result(solved_put, tmp_path, monkeypatch):
    steps, original = [], step.step

    def counted(*given):
        steps.append(given[5].t)
        if len(steps) == stop:
            raise KeyboardInterrupt
        return original(*given)

    monkeypatch.setattr(step, "step", counted)
    stop, config = 0, dbr.Config(checkpoint_dir=tmp_path)
    dbr.solve(put())
    whole = len(steps)
    stop = 2 * whole - 10
    monkeypatch.setattr(journal.Page, "is_due", property(lambda page: True))
    with pytest.raises(KeyboardInterrupt):
        dbr.solve(put(), config)
    resumed = dbr.solve(put(), config)
    assert len(steps) - stop < whole / 2
    assert (resumed.y0, resumed.u(0.5, 90.0)) == (solved_put.y0, solved_put.u(0.5, 90.0))
    with pytest.raises(dbr.InputError, match="differs"):
        dbr.solve(dataclasses.replace(put(), terminal=lambda x: x[0]), config)
