"""Long-run averages, state constraints, impulses and regimes, on the lattice and by collocation."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import manufactured
import numpy as np
import pytest
from conftest import slow_but
from manufactured import NUMBERS, X0
from matplotlib import pyplot
from test_combinations import COLLOCATED, ON_LATTICE_ONLY

import dbr_jax as dbr
from dbr_jax import problems

slow = pytest.mark.slow


def assert_right(solution, value, within):
    assert solution.status == "ok"
    assert np.abs(solution.y0 - np.asarray(value)).max() <= solution.error
    assert solution.error < within * np.abs(value).max()


def average(process, driver, dim=1, **parts):
    return dbr.Equation(process, np.zeros(dim), math.inf, None, driver, average=True, **parts)


def square(t, x, y, z):
    return x @ x


def regulator(weight, dim):
    """Its average is dim √weight, and its u is √weight |x|²."""
    return average(dbr.Brownian(1.0), lambda t, x, y, z: weight * x @ x - z @ z / 4, dim)


@pytest.fixture(scope="module")
def resets():
    return dbr.solve(problems.resets(1).equation)


def test_an_average_and_its_relative_value(resets):
    benchmark, x = problems.resets(1), np.linspace(-1.8, 1.8, 7)[:, None]
    assert_right(resets, benchmark.reference, 1e-3)
    np.testing.assert_allclose(resets.u(0.0, x), benchmark.field(0.0, x)[0].ravel(), atol=1e-3)
    assert "average" in repr(resets)


def test_it_says_where_to_act(resets):
    acts, _, target = resets.impulse(0.0, [0.5, 1.5, 1.62, -1.7])
    assert acts.tolist() == [False, False, True, True]
    np.testing.assert_allclose(target[:, 0], [0.5, 1.5, 0, 0])


@slow
def test_paths_give_the_impulses(resets):
    paths = resets.paths([30.0], 500)
    assert np.abs(paths.x).max() < 1.6 and abs(paths.total.mean() / resets.y0 - 1) < 0.05
    assert paths.impulses.mean() == pytest.approx(30 / 6**0.5, rel=0.15)


def test_impulses_are_saved_and_signed(resets, tmp_path):
    resets.save(tmp_path / "u.dbr")
    loaded = dbr.load(tmp_path / "u.dbr", resets.equation)
    assert loaded.y0 == resets.y0 and loaded.impulse(0.0, 1.7).acts
    dearer = dataclasses.replace(resets.equation.impulses, payment=lambda t, x, a: 1.1)
    with pytest.raises(dbr.InputError, match="`impulses` differs"):
        dbr.load(tmp_path / "u.dbr", dataclasses.replace(resets.equation, impulses=dearer))


def test_the_law_under_impulses_is_a_triangle(resets):
    radius, x = 6**0.25, np.linspace(-1.2, 1.2, 6)
    law = resets.density()
    errors = law.log_pdf(0.0, x) - np.log((radius - abs(x)) / radius**2)
    assert np.abs(errors).max() <= law.error < 0.05


@slow
def test_an_average_is_drawn_and_checked(resets):
    (line,) = dbr.plot.slice_of(resets).axes[0].lines
    assert 0.8 < line.get_ydata().max() <= 1.001
    pyplot.close("all")
    check = resets.check(0.0, [1.0])
    assert abs(check.u - problems.resets(1).exact(0.0, jnp.ones(1))) <= check.u_error < 0.01


def banded():
    """Singular control, both ways."""
    push = dbr.Impulses(lambda t, x, a: x + a, lambda t, x, a: abs(a[0]), (-5.0, 5.0))
    return average(dbr.Brownian(1.0), square, impulses=push), 0.75 ** (2 / 3)


def never_short():
    """Only an impulse can keep the stock inside. The economic order quantity costs √(2K)."""
    order = dbr.Impulses(lambda t, x, a: x + a, lambda t, x, a: 2.0, (0.0, math.inf))
    parts = {"impulses": order, "boundary": dbr.Confined(jnp.sum)}
    return average(dbr.Brownian(0.0, -1.0), lambda t, x, y, z: x[0], **parts), 2.0


def with_horizon(dim=1):
    benchmark = problems.resets(dim)
    ends = {"horizon": 3.0, "terminal": lambda x: benchmark.exact(0.0, x), "average": False}
    return dataclasses.replace(benchmark.equation, **ends), 3 * benchmark.reference


def with_jumps(dim=1):
    jumps = dbr.Jumps(2.0, lambda key, t, x: x + 0.3 + 0.4 * jax.random.normal(key, (dim,)))
    process = dbr.Diffusion(lambda t, x: -x, lambda t, x: 0.5)
    return average(process, square, dim, jumps=jumps), dim * 0.735


@slow
@pytest.mark.parametrize("case", [banded, never_short, with_horizon, with_jumps])
def test_kinds_of_problem_on_the_lattice(case):
    equation, value = case()
    assert_right(dbr.solve(equation), value, 5e-3)


@slow
def test_saving_keeps_to_its_limit():
    benchmark = problems.saving()
    solution = dbr.solve(benchmark.equation)
    assert solution.y0 == pytest.approx(benchmark.reference, rel=1e-4)
    assert solution.policy(0.0, [-0.02, 0.1])[0] == pytest.approx(0.1 - 0.035 * 0.02, rel=1e-3)
    assert solution.paths(np.linspace(0, 40, 9)).x[..., 0].min() >= np.float32(-0.02)
    law = solution.density()
    assert law.mean(0.0)[0] == pytest.approx(0.1206, rel=5e-3)
    assert 0.005 < law.mass_on_limit(0.0) < 0.012


@slow
@pytest.mark.parametrize("dim", [1, 4])
def test_each_regime_has_its_own_action(dim):
    benchmark, x = problems.regime_regulator(dim), jnp.full(dim, 0.3)
    solution, best = dbr.solve(benchmark.equation), -jax.jacfwd(benchmark.exact, 1)(0.0, x) / 2
    assert_right(solution, benchmark.reference, 1e-3)
    np.testing.assert_allclose(solution.policy(0.0, x), best, rtol=2e-3)
    paths = solution.paths([0.0, 8.0], 4000, regime=1)
    assert paths.regime.mean(axis=0) == pytest.approx([1, 1 / 3], abs=0.03)
    assert paths.total.mean() == pytest.approx(benchmark.reference[1], rel=0.05)


@slow
@pytest.mark.parametrize(
    ("parts", "scheme"),
    [(parts, "lattice") for parts in COLLOCATED + ON_LATTICE_ONLY]
    + [(parts, "collocation") for parts in COLLOCATED],
)
def test_parts_are_right_together(parts, scheme, tmp_path):
    parts, config = parts.split(), dbr.Config(scheme)
    equation, u = manufactured.equation(parts), manufactured.solution(parts)
    assert dbr.residual(equation, u) < (0.03 if "jumps" in parts else 1e-4)
    assert dbr.residual(equation, lambda t, x: u(t, 1.2 * x)) > 0.1

    found = dbr.sensitivities(
        lambda rate: manufactured.equation(parts, NUMBERS | {"rate": rate}), 0.7, config
    )
    solution, value = found.solution, manufactured.y0(parts)
    assert_right(solution, value, 0.01)
    assert np.all(abs(found.grad) <= found.error) and np.all(found.error < 0.03)
    x, level = np.linspace(0.7, 1.7, 9)[:, None], u(0.0, X0).ravel()[0] * ("average" in parts)
    exact = jax.vmap(u, (None, 0))(0.3, x) - level
    np.testing.assert_allclose(solution.u(0.3, x), exact, atol=0.01)
    solution.save(tmp_path / "u.dbr")
    loaded = dbr.load(tmp_path / "u.dbr", equation)
    np.testing.assert_array_equal(loaded.u(0.3, x), solution.u(0.3, x))


@slow
@pytest.mark.parametrize("scheme", ["lattice", "collocation"])
def test_the_slope_of_an_average_in_a_fixed_cost(scheme):
    def equation(cost):
        home = dbr.Impulses(lambda t, x, a: 0 * x, lambda t, x, a: cost, choices=[0.0])
        return average(dbr.Brownian(1.0), square, impulses=home)

    found = dbr.sensitivities(equation, 1.0, dbr.Config(scheme))
    assert abs(found.grad - 6**-0.5) <= found.error < (0.01 if scheme == "lattice" else 0.1)


def test_collocation_gives_a_whole_solution(tmp_path):
    config, x = dbr.Config(checkpoint_dir=tmp_path), np.full(4, 0.3)
    solution = dbr.solve(regulator(4.0, 4), config)
    assert solution.config.scheme == "collocation"
    assert_right(solution, 8.0, 1e-3)
    np.testing.assert_allclose(solution.grad(0.0, x), 4 * x, rtol=1e-3)
    with pytest.raises(dbr.InputError, match="extrapolate"):
        solution.u(0.0, 100 * x)

    solution.save(tmp_path / "u.dbr")
    assert dbr.load(tmp_path / "u.dbr", regulator(4.0, 4)).u(0.0, x) == solution.u(0.0, x)
    again = dbr.solve(regulator(4.0, 4), config)
    assert again.y0 == solution.y0 and not again.timings["backward"]
    nearby = dbr.solve(regulator(4.41, 4), start=solution)
    assert_right(nearby, 8.4, 1e-3)
    assert nearby._record.work < solution._record.work


@slow
def test_collocation_has_derivatives_checks_and_a_region():
    slope = jax.grad(lambda weight: dbr.solve(regulator(weight, 4)).y0)(4.0)
    assert slope == pytest.approx(1.0, rel=0.02)
    solution = dbr.solve(dataclasses.replace(regulator(4.0, 4), region=(-1.0, 1.0)))
    check = solution.check(0.0, np.full(4, 0.5))
    assert abs(check.u - 2) <= check.u_error < 0.01
    assert abs(solution.u(0.0, np.ones(4)) - 8) < 0.01 and solution.region_error < 0.01


@slow
def test_collocation_in_double_precision():
    with jax.enable_x64():
        assert_right(dbr.solve(regulator(4.0, 4)), 8.0, 1e-3)


@slow
def test_no_path_of_collocation_leaves():
    benchmark = problems.draining()
    solution = dbr.solve(benchmark.equation)
    assert_right(solution, benchmark.reference, 3e-3)
    assert solution.paths(np.linspace(0, 2, 9), 100).x.min() >= 0


@pytest.mark.parametrize("dim", slow_but([1, 4], 1))
def test_a_process_that_does_not_settle_is_refused(dim):
    with pytest.raises(dbr.InputError, match="does not settle"):
        dbr.solve(average(dbr.Brownian(1.0), square, dim))


@pytest.mark.parametrize("dim", slow_but([1, 4]))
def test_a_point_with_no_allowed_action_is_named(dim):
    process = dbr.Controlled(lambda t, x, a: a[0], lambda t, x, a: 1.0, bounds=(-1.0, 1.0))
    wall = dbr.Confined(lambda x: x[0])
    with pytest.raises(dbr.InputError, match="x = "):
        dbr.solve(dbr.Equation(process, np.full(dim, 0.5), 1.0, jnp.sum, boundary=wall))


def earning():
    trade = dbr.Impulses(lambda t, x, a: x + a, lambda t, x, a: a[0] - abs(a[0]) / 10, (-1, 1))
    return dbr.Equation(dbr.Brownian(1.0), 0.0, 1.0, jnp.sum, impulses=trade)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (earning, "earn without end"),
        (lambda: average(dbr.Brownian(1.0), lambda t, x, y, z: x @ x - y), "not depend on y"),
        (lambda: dataclasses.replace(earning(), average=True), "infinite `horizon`"),
        (lambda: average(dbr.Brownian(1.0), square, boundary=dbr.Confined(jnp.sum)), "Reflecting"),
        (lambda: dbr.Impulses(jnp.add, jnp.add), "bounds"),
    ],
)
def test_a_fault_is_named(make, words):
    with pytest.raises(dbr.InputError, match=words):
        dbr.solve(make())
