"""However JAX wraps a user's function, the solver reads the same from it and gives the same."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import plan_for, small

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.tracing.level_sets import with_faces_apart
from dbr_jax.tracing.operands import operands
from dbr_jax.tracing.switches import Reach, reach, switches
from dbr_jax.tracing.traced import trace
from dbr_jax.tracing.zeros import vanishes

pytestmark = pytest.mark.core

X = jnp.array([0.3, -0.2, 0.5])


def custom_jvp(f):
    wrapped = jax.custom_jvp(f)
    wrapped.defjvp(lambda values, tangents: jax.jvp(f, values, tangents))
    return wrapped


def custom_vjp(f):
    wrapped = jax.custom_vjp(f)
    wrapped.defvjp(lambda *a: (f(*a), a), lambda a, slope: jax.vjp(f, *a)[1](slope))
    return wrapped


def cond(f):
    return lambda *a: jax.lax.cond(True, f, lambda *a: 2 * f(*a), *a)


def scan(f):
    return lambda *a: jax.lax.map(lambda row: f(*row), [each[None] for each in a])[0]


def root(f):
    """From JAX 0.12 this is a high-level primitive."""

    def solved(*a):
        start = jnp.zeros(jax.eval_shape(f, *a).shape)
        return jax.lax.custom_root(lambda y: y - f(*a), start, lambda *_: f(*a), lambda g, y: y)

    return solved


def nested(f):
    return jax.jit(scan(custom_jvp(cond(jax.checkpoint(f)))))


WRAPPERS = [jax.jit, custom_jvp, custom_vjp, jax.checkpoint, cond, scan, nested]
wrapped = pytest.mark.parametrize("wrap", WRAPPERS, ids=lambda wrap: wrap.__name__)
even_in_a_root = pytest.mark.parametrize("wrap", [*WRAPPERS, root], ids=lambda wrap: wrap.__name__)


@even_in_a_root
@pytest.mark.parametrize(
    "f",
    [lambda x: jax.nn.logsumexp(x), lambda x: jnp.cos(x @ X) + x @ x, lambda x: jnp.tanh(x).sum()],
)
def test_operands(wrap, f):
    plain, other = (operands(trace("g", g, x=(3,)), x=X) for g in (f, wrap(f)))
    assert plain[0] and jax.tree.structure(plain) == jax.tree.structure(other)
    jax.tree.map(np.testing.assert_allclose, plain, other)


@wrapped
def test_what_a_function_reads(wrap):
    driver = trace("f", wrap(lambda t, x, y: -jnp.tanh(y) * x[0]), t=(), x=(3,), y=(3,))
    assert [driver.reads(i) for i in range(3)] == [False, True, True]
    assert driver.is_elementwise(2) and not driver.is_elementwise(1)


@even_in_a_root
def test_zeros(wrap):
    stacked = trace("f", wrap(lambda x, y: jnp.stack([0 * x[0], x[1] * y])), x=(3,), y=())
    assert vanishes(stacked, [False, True]) and not vanishes(stacked, [False, False])


@even_in_a_root
def test_switches(wrap):
    digital = wrap(lambda x: jnp.where(x[0] > 0.25, x[1], 0))
    np.testing.assert_allclose(switches(digital, X), [0.05], atol=1e-6)
    assert reach(digital, [X], [True]) & Reach.LISTED and not reach(digital, [X], [False])


@even_in_a_root
def test_faces(wrap):
    inside = trace("inside", wrap(lambda x: jnp.min(1 - x)), x=(3,))
    np.testing.assert_allclose(with_faces_apart(inside, np.zeros(3))(X), 1 - X)


@pytest.mark.parametrize(
    "wrap",
    [
        *WRAPPERS,
        root,
        lambda f: lambda x: jax.lax.cond(x[0] > 0, f, jnp.sum, x),
        lambda f: lambda x: jax.lax.fori_loop(0, 1000, lambda _, total: total + f(x), 0.0),
        lambda f: lambda x: jax.lax.while_loop(lambda s: s < 1, lambda s: s + f(x), 0.0),
    ],
)
def test_an_index_beyond_the_states(wrap):
    with pytest.raises(dbr.InputError, match="index 3 on an axis of length 3"):
        trace("g", wrap(lambda x: x[3]), x=(3,))


def test_a_loop_may_mask_what_it_reads_beyond():
    def g(x):
        return jax.lax.fori_loop(0, 3, lambda i, s: s + jnp.where(i < 2, x[i + 1], 0), 0.0)

    assert trace("g", g, x=(3,))(X) == pytest.approx(0.3)


@pytest.mark.parametrize("reverse", [False, True])
def test_each_turn_of_a_loop_has_its_switch(reverse):
    def g(x):
        def add(total, a):
            return total + a, total > x[0]

        return jax.lax.scan(add, 0.0, jnp.array([1.0, 2.0, 4.0]), reverse=reverse)[1]

    totals = [0, 4, 6] if reverse else [0, 1, 3]
    np.testing.assert_allclose(switches(g, X), np.array(totals) - 0.3, atol=1e-6)


def test_a_rule_over_a_callback_hides_no_other_operand():
    shape = jax.ShapeDtypeStruct((), X.dtype)
    sine = jax.custom_jvp(lambda a: jax.pure_callback(np.sin, shape, a, vmap_method="expand_dims"))
    sine.defjvps(lambda da, _, a: jnp.cos(a) * da)
    equation = dbr.Equation(dbr.Brownian(1.0), jnp.zeros(3), 1.0, lambda x: sine(x @ X))
    model = plan_for(equation).model
    assert model.rank == 1 and not model.deep


@pytest.fixture(scope="module")
def soft_maximum():
    benchmark = problems.soft_maximum(dim=6)
    return benchmark, dbr.solve(benchmark.equation, small())


def test_a_soft_maximum_is_recognised(soft_maximum):
    benchmark, solution = soft_maximum
    assert abs(solution.y0 - benchmark.reference) <= solution.error < 2e-3
    x = dbr.simulate(benchmark.equation, 0.5, 256)
    exact = benchmark.field(0.5, x)[1]
    assert np.linalg.norm(solution.grad(0.5, x) - exact) < 0.04 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    "wrap",
    [pytest.param(wrap, marks=pytest.mark.slow) for wrap in WRAPPERS[:-1]]
    + [lambda f: custom_vjp(nested(f))],
)
def test_the_solution(wrap, soft_maximum):
    equation, plain = soft_maximum[0].equation, soft_maximum[1]
    functions = {name: wrap(getattr(equation, name)) for name in ("terminal", "driver")}
    solution = dbr.solve(dataclasses.replace(equation, **functions), small())
    assert solution.y0 == pytest.approx(plain.y0, abs=plain.error / 100)
    assert solution.error == pytest.approx(plain.error, rel=0.1)
    np.testing.assert_allclose(solution.z0, plain.z0, rtol=5e-3)


def digital_delta(step):
    def make(spot):
        return dbr.Equation(dbr.Brownian(1.0), spot, 1.0, lambda x: step(x[0]))

    return dbr.sensitivities(make, 0.0, small())


def heaviside(a):
    return jnp.where(a > 0, 1.0, 0.0)


def test_a_jump_within_a_custom_rule_has_its_derivative():
    found = digital_delta(custom_jvp(heaviside))
    assert abs(found.grad - (2 * np.pi) ** -0.5) <= found.error < 0.02


def test_a_rule_that_smooths_a_jump_is_refused():
    smoothed = jax.custom_jvp(heaviside)
    smoothed.defjvps(lambda da, _, a: jax.nn.sigmoid(a) * jax.nn.sigmoid(-a) * da)
    with pytest.raises(dbr.InputError, match="count the jump twice"):
        digital_delta(smoothed)
