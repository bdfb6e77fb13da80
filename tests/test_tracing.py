"""Users' functions share compiled code only when they should, and have every derivative."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small, wave

import dbr_jax as dbr
from dbr_jax.tracing.traced import trace

pytestmark = pytest.mark.core

X = np.array([0.3, 0.2], np.float32)
FIRST, SECOND = np.array([0.6, 0.8], np.float32), np.array([0.3, 0.4], np.float32)


def traced(function):
    return trace("terminal", function, x=(2,))


def shares_code(first, second):
    return jax.tree.structure(traced(first)) == jax.tree.structure(traced(second))


@jax.jit
def derivatives(function, x):
    return function(x), jax.grad(function)(x), jax.hessian(function)(x)


def assert_is_cosine(function, k):
    expected = np.cos(k @ X), -np.sin(k @ X) * k, -np.cos(k @ X) * np.outer(k, k)
    for found, wanted in zip(derivatives(function, X), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5)


def forward_rule(k):
    cosine = jax.custom_jvp(lambda x: jnp.cos(x @ k))
    cosine.defjvps(lambda dx, _, x: -jnp.sin(x @ k) * (dx @ k))
    return cosine


def backward_rule(k):
    cosine = jax.custom_vjp(lambda x: jnp.cos(x @ k))
    cosine.defvjp(lambda x: (cosine(x), x), lambda x, slope: (-slope * jnp.sin(x @ k) * k,))
    return cosine


def backward_rule_that_keeps_its_value(k):
    wave = jax.custom_vjp(lambda x: (jnp.cos(x @ k), jnp.sin(x @ k)))
    wave.defvjp(lambda x: (wave(x),) * 2, lambda w, s: ((s[1] * w[0] - s[0] * w[1]) * k,))
    return lambda x: wave(x)[0]


def nonlinear_backward_rule(k):
    clipped = jax.custom_vjp(lambda x: x)
    clipped.defvjp(lambda x: (x, None), lambda _, slope: (slope.clip(-9, 9),))
    return lambda x: jnp.cos(clipped(x) @ k)


def loop(k):
    def cosine(x):
        def add_term(state):
            n, term, total = state
            return n + 2, -term * (x @ k) ** 2 / ((n + 1) * (n + 2)), total + term

        return jax.lax.while_loop(lambda s: abs(s[1]) > 1e-12, add_term, (0.0, 1.0, 0.0))[2]

    return cosine


def rule_with_a_loop(k):
    cosine = jax.custom_jvp(loop(k))
    cosine.defjvps(lambda dx, _, x: jax.jacfwd(loop(k))(x) @ dx)
    return cosine


def callback(k):
    return lambda x: jnp.cos(x @ jax.pure_callback(lambda: k, jax.ShapeDtypeStruct((2,), k.dtype)))


def long_constant(k):
    table = np.zeros(5000, np.float32)
    table[2500:2502] = k
    return jax.jit(lambda x: jnp.cos(x @ jnp.asarray(table)[2500:2502]))


NESTINGS = {
    "alone": lambda f: f,
    "jit": jax.jit,
    "scan": lambda f: lambda x: jax.lax.map(f, x[None])[0],
    "cond": lambda f: lambda x: jax.lax.cond(x[0] < 9, f, jnp.sum, x),
    "checkpoint": jax.checkpoint,
}


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("make", [forward_rule, backward_rule, callback, long_constant])
def test_hidden_numbers_are_never_stale(make, nesting):
    for k in (FIRST, SECOND):
        assert_is_cosine(traced(NESTINGS[nesting](make(k))), k)


def test_a_number_that_only_the_second_derivative_reads():
    def square(curvature):
        slope = jax.custom_jvp(lambda x: 2 * x)
        slope.defjvps(lambda dx, _, x: curvature * dx)
        function = jax.custom_jvp(lambda x: x @ x)
        function.defjvps(lambda dx, _, x: slope(x) @ dx)
        return function

    assert shares_code(square(2.0), square(2.0))
    assert not shares_code(square(2.0), square(3.0))


@pytest.mark.parametrize("make", [forward_rule, backward_rule, backward_rule_that_keeps_its_value])
def test_a_later_change_of_a_variable_does_not_reach_the_rules(make):
    class Variable:
        value = FIRST * 0.9
        __array_ufunc__ = None

        def __rmatmul__(self, other):
            return other @ self.value

        def __rmul__(self, other):
            return other * self.value

    k = Variable()
    function = traced(make(k))
    k.value = SECOND
    assert_is_cosine(function, FIRST * 0.9)


@pytest.mark.parametrize(
    "function",
    [
        jax.nn.relu,
        jax.nn.softplus,
        jax.nn.sigmoid,
        jax.nn.gelu,
        jax.nn.logsumexp,
        jax.nn.softmax,
        jax.scipy.special.ndtr,
        jax.scipy.special.log_ndtr,
        jax.scipy.special.logit,
        jnp.sort,
        jnp.linalg.norm,
        lambda x: jnp.logaddexp(x[0], x[1]),
        lambda x: jnp.interp(x, FIRST, SECOND),
        lambda x: jnp.linalg.solve(jnp.diag(x), x),
        lambda x: jax.lax.scan(lambda total, a: (total + a, total), 0.0, x)[1],
        lambda x: x * jax.random.normal(jax.random.key(0)),
    ],
)
def test_a_sweep_through_a_library_function_shares_code(function):
    assert shares_code(*(lambda x, k=k: jnp.sum(function(k * x - 0.1)) for k in (0.5, 0.7)))


@pytest.mark.parametrize(
    "pair",
    [
        (lambda x: x[0], lambda x: x[1]),
        (lambda x: x[0] ** 2, lambda x: x[0] ** 3),
        (lambda x: jnp.sin(x) - x, lambda x: x - jnp.sin(x)),
        (jax.jit(lambda x: x * 1.0000001), jax.jit(lambda x: x * 1.0000002)),
    ],
)
def test_other_structure_is_other_code(pair):
    assert not shares_code(*pair)


@pytest.mark.parametrize(
    "make",
    [
        backward_rule,
        backward_rule_that_keeps_its_value,
        nonlinear_backward_rule,
        loop,
        rule_with_a_loop,
    ],
)
def test_both_modes_to_second_order(make):
    function = traced(make(FIRST))
    modes = (jax.jacfwd, jax.jacrev)
    hessians = [jax.vmap(outer(inner(function))) for outer in modes for inner in modes]
    for hessian in jax.jit(lambda x: [each(x) for each in hessians])(X[None]):
        np.testing.assert_allclose(hessian[0], -np.cos(FIRST @ X) * np.outer(FIRST, FIRST), 1e-4)


def test_a_backward_rule_on_a_vector_forms_no_matrix():
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda x: (sine(x), x), lambda x, slope: (slope * jnp.cos(x),))
    drift = trace("drift", sine, x=(77,))
    program = jax.make_jaxpr(lambda x: jax.jvp(drift, (x,), (x,)))(np.ones(77, np.float32))
    assert "77,77" not in str(program)


def test_a_function_with_neither_mode_is_named():
    function = traced(lambda x: loop(FIRST)(x * backward_rule(FIRST)(x)))
    with pytest.raises(dbr.InputError, match="`terminal`.*while_loop.*custom_vjp"):
        jax.grad(function)(X)


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
@pytest.mark.parametrize("nesting", ["alone", "jit"])
def test_a_closed_over_key(make_key, nesting):
    def random_cosine(key):
        return NESTINGS[nesting](lambda x: jnp.cos(x @ jax.random.normal(key, (2,))))

    for key in (make_key(1), make_key(2)):
        assert_is_cosine(traced(random_cosine(key)), np.asarray(jax.random.normal(key, (2,))))


def test_a_solve_with_a_backward_rule_a_loop_and_a_key():
    key = jax.random.key(0)
    equation = dataclasses.replace(
        wave(),
        terminal=backward_rule(FIRST),
        driver=lambda t, x, y, z: loop(FIRST)(x) + 0 * jax.random.normal(key),
    )
    solution = dbr.solve(equation, small())
    cosine = np.cos(FIRST @ np.asarray(equation.x0))
    assert solution.y0 == pytest.approx((2 - np.exp(-0.5)) * cosine, abs=5e-3)
    hessian = solution.hessian(1.0, equation.x0)
    np.testing.assert_allclose(hessian, -cosine * np.outer(FIRST, FIRST), atol=1e-4)
