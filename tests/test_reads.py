"""A read is right, or it is refused; and no ordinary read is refused."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import slow_but, small, wave, wave_solution
from scipy.stats import norm

import dbr_jax as dbr
from dbr_jax import problems


@pytest.fixture(scope="module", params=["dbr2", "lattice"])
def put(request):
    process = dbr.GeometricBrownian(0.0, 0.2)
    equation = dbr.Equation(process, 100.0, 1.0, lambda x: jnp.maximum(100 - x[0], 0))
    return dbr.solve(equation, dbr.Config(request.param))


@pytest.mark.parametrize("t", [0.0, 0.1, 0.5, 0.9])
def test_the_delta_is_right_wherever_it_can_be_read(put, t):
    x, deviation = np.geomspace(5, 2000, 400), 0.2 * (1 - t) ** 0.5
    x = x[np.asarray(put.in_region(t, x))]
    assert x.min() < 60 and x.max() > 160 and len(x) < 300
    exact = -norm.sf(np.log(x / 100) / deviation + deviation / 2)
    assert np.quantile(np.abs(put.grad(t, x)[:, 0] - exact), 0.9) < 0.005
    np.testing.assert_allclose(put.grad(t, x)[:, 0], exact, atol=0.05)


@pytest.mark.parametrize("name", ["u", "grad", "z", "hessian"])
def test_a_far_read_raises_or_is_nan(solved_wave, name):
    read, x = getattr(solved_wave, name), np.array([[0.5, 0.5], [20.0, 0.0]])
    assert solved_wave.in_region(0.5, x).tolist() == [True, False]
    with pytest.raises(dbr.InputError, match=rf"`{name}` was read at t = 0.5, x = \[20.*`region`"):
        read(0.5, x)
    near, far = jax.jit(read)(0.5, x)
    assert np.isfinite(near).all() and np.isnan(far).all()
    np.testing.assert_allclose(read(0.5, x, extrapolate=True)[0], near, rtol=1e-5)
    assert np.isfinite(read(0.5, x, extrapolate=True)).all()


@pytest.mark.core
def test_a_traced_time_outside_the_horizon_gives_nan(solved_wave):
    x = np.array([0.2, 0.1])
    values = jax.jit(jax.vmap(solved_wave.u, (0, None)))(np.array([-1.0, 0.5, 5.0]), x)
    np.testing.assert_allclose(values, [np.nan, wave_solution(0.5, x), np.nan], atol=0.01)
    assert np.isnan(jax.jit(jax.grad(solved_wave.u, 1))(5.0, x)).all()


def test_a_counter_is_read_only_at_its_values():
    equation = dbr.Equation(
        dbr.Brownian(np.array([1.0, 0.0])),
        [0.0, 0.0],
        1.0,
        lambda x: x[0] + x[1] ** 2,
        events=[dbr.Event(t, lambda x: x.at[1].add(x[0] > 0)) for t in (0.2, 0.4, 0.6, 0.8)],
    )
    solution = dbr.solve(equation, small())
    np.testing.assert_allclose(solution.u(0.9, [[0.3, 1.0], [0.3, 4.0]]), [1.3, 16.3], atol=0.01)
    for count in (1.4, 7.0):
        with pytest.raises(dbr.InputError, match=r"the states \[1\] never have those values"):
            solution.u(0.9, [0.3, count])
        assert np.isnan(jax.jit(solution.u)(0.9, np.array([0.3, count])))


def lognormal_in_plain_coordinates():
    process = dbr.Diffusion(lambda t, x: 0.0, lambda t, x: 0.5 * x)
    return dbr.Equation(process, 100.0, 1.0, lambda x: jnp.maximum(100 - x[0], 0))


def rare_heavy_jumps():
    jumps = dbr.Jumps(0.05, lambda key, t, x: x - 2 * jax.random.exponential(key))
    return dataclasses.replace(wave(), jumps=jumps)


ORDINARY = {
    "wave": wave,
    "lognormal": lognormal_in_plain_coordinates,
    "jumps": rare_heavy_jumps,
    "many states": lambda: problems.hjb(dim=20).equation,
    "control": lambda: problems.regulator(dim=2).equation,
    "volatility": lambda: problems.heston_book(assets=1).equation,
}


@pytest.mark.filterwarnings("ignore::dbr_jax.AccuracyWarning")
@pytest.mark.parametrize("name", slow_but(ORDINARY, "wave"))
def test_no_point_among_a_million_is_refused(name):
    solution = dbr.solve(ORDINARY[name](), small())
    times = solution.times[-1] * np.array([0.01, 0.3, 0.9])
    x = dbr.simulate(solution, times, 10**6 // len(times), seed=1)
    for index, t in enumerate(times):
        assert solution.in_region(t, x[:, index]).all()
    x0 = np.atleast_1d(solution.equation.x0)
    assert np.isfinite(solution.u(0.0, np.outer([0.95, 1.05], x0))).all()


def test_more_paths_than_memory_holds_are_refused(solved_wave):
    with pytest.raises(dbr.InputError, match="1,000,000,000,000 `paths`.*GB"):
        dbr.simulate(wave(), 0.5, 10**12)
    with pytest.raises(dbr.InputError, match="`paths`.*GB"):
        solved_wave.paths([0.5], 10**12)
