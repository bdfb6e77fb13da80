"""The best action of a `Controlled` process: that of  μ·∇u + ½ Tr(σσᵀ∇²u) + cost.

Its slopes propose a form, and with it a quick search. Where fresh actions beat that search, a
global one follows it, from the actions that won.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.arguments import validation
from dbr_jax.dynamics import challenge
from dbr_jax.dynamics.admissible import best_admissible
from dbr_jax.dynamics.base import variances
from dbr_jax.dynamics.bind import count_noises
from dbr_jax.equation import Equation, horizon_of, starting_point
from dbr_jax.errors import InputError
from dbr_jax.numerics import global_search, minimisation
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.numerics.minimisation import SearchBox, inner_point
from dbr_jax.processes import Controlled
from dbr_jax.runtime.arrays import Array, Batch, Index, Scalar, State, static
from dbr_jax.runtime.devices import at_once, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.tracing.traced import SCALAR, Row, Traced, trace

_POINTS = 24
_ROUNDING = 1e-4
_FARTHEST = 1e7  # An action that is best only there is unbounded.
_REACH = 300  # Times the usual best action, or one: how far an infinite side is searched.
_WARM_STEPS = 2
_NEGLIGIBLE_GAIN = 1e-4  # Of the terms of the Hamiltonian. The check still puts it in the bound.
_SLOPES = 10.0  # Times those of g, and over them: the range in which actions are challenged.


class _Unbounded(InputError):
    """No action is the best."""


class Form(enum.Enum):
    """Of the Hamiltonian in the action, with the evaluations of it that finding the best costs."""

    LIST = 0
    SEPARABLE_QUADRATIC = 2
    FREE_QUADRATIC = 3
    SEPARABLE = 40
    GENERAL = 300


class Trials(NamedTuple):
    """Points about x0, each with two actions and a gradient, on which the form is read."""

    t: Batch
    x: Batch
    actions: Batch  # (points, 2, k)
    gradient: Batch


class Hamiltonian(struct.PyTreeNode):
    drift_function: Traced
    sigma_function: Traced
    cost_function: Traced
    box: SearchBox
    choices: Array | None
    reference: Array  # (k,): the action of the process that the probe and unguided paths follow.
    maximize: bool = static()
    form: Form = static()
    is_affine: bool = static()  # Whether the drift is, in the action.
    known: Array | None = None  # (count, k): actions that have beaten the search for `form`.
    regime: Index | None = None  # Of a system.
    normals: Array | None = None  # Of the faces that no action may lead through. See `admissible`.

    @classmethod
    def of(cls, equation: Equation, regimes: int = 0) -> tuple[Self, Trials]:
        """For a system of so many `regimes`, it is in the first."""
        process, x0 = equation.process, starting_point(equation)
        assert isinstance(process, Controlled)
        low, high, choices = process.actions()
        plain = [np.asarray(validation.primal("bounds", a), float) for a in (low, high)]
        shapes = {"t": (), "x": x0.shape, "a": plain[0].shape}
        sigma = sigma_of(process, shapes, regimes)[0]
        cost = trace("cost", process.cost or (lambda t, x, a: 0.0), **shapes)
        cost = _by_regime(cost, regimes, lambda shape: shape in SCALAR).returning("`cost`", *SCALAR)
        drift = trace("drift", process.drift, **shapes)
        drift = _by_regime(drift, regimes, lambda shape: shape in ((), x0.shape))
        drift.returning("`drift`", x0.shape, (), like=" or a scalar")
        terminal = (
            None if equation.terminal is None else trace("terminal", equation.terminal, x=x0.shape)
        )
        box = SearchBox(low, high, inner_point(*plain), np.asarray(_FARTHEST))
        reference = np.clip(0, *plain)
        if choices is not None:
            listed = validation.primal("choices", choices)
            reference = listed[np.argmin(np.sum((listed - listed.mean(axis=0)) ** 2, axis=1))]
        functions = (drift, sigma, cost)
        hamiltonian = cls(*functions, box, choices, reference, process.maximize, Form.LIST, False)
        trials = _trials(x0, horizon_of(equation), box._replace(low=plain[0], high=plain[1]))
        values, terminal = validation.primal("process", (hamiltonian, terminal))
        each = [values.in_regime(np.int32(regime)) for regime in range(regimes)] or [values]
        with at_once():
            each = [own._with_search(trials, terminal, horizon_of(equation)) for own in each]
        forms = {own.form for own in each}
        known = [own.known for own in each if own.known is not None]
        if len(forms) > 1:  # One search has to serve all regimes.
            is_separable = forms == {Form.SEPARABLE, Form.SEPARABLE_QUADRATIC}
            forms = {Form.SEPARABLE if is_separable else Form.GENERAL}
        return hamiltonian.replace(
            box=box._replace(reach=np.max([own.box.reach for own in each])),
            reference=each[0].reference,
            form=forms.pop(),
            is_affine=all(own.is_affine for own in each),
            known=np.concatenate(known) if known else None,
            regime=each[0].regime,
        ), trials

    def in_regime(self, regime: Index) -> Self:
        rows = {name: f for name, f in vars(self).items() if isinstance(f, Row)}
        return self.replace(
            regime=regime, **{name: row.replace(index=regime) for name, row in rows.items()}
        )

    @property
    def moves_noise(self) -> bool:
        return self.sigma_function.reads(2)

    @property
    def evaluations(self) -> int:
        if self.choices is not None:
            return len(self.choices)
        if self.known is None:
            return self.form.value
        return self.form.value + global_search.evaluations(len(self.reference), len(self.known))

    def drift(self, t: Scalar, x: State, action: Array) -> State:
        return jnp.broadcast_to(self.drift_function(t, x, action), x.shape)

    def cost(self, t: Scalar, x: State, action: Array) -> Array:
        return self.cost_function(t, x, action).reshape(())

    def push(self, t: Scalar, x: State, action: Array) -> State:
        """What the action adds to the drift of the reference. If it can, it reads no more."""
        drift = functools.partial(self.drift, t, x)
        reference = jnp.asarray(self.reference, x.dtype)
        if self.is_affine:
            return jax.jvp(drift, (reference,), (action - reference,))[1]
        return drift(action) - drift(reference)

    def __call__(
        self, t: Scalar, x: State, gradient: State, hessian: Array | None, action: Array
    ) -> Array:
        """But for terms that do not read the action. `hessian` may be only the diagonal."""
        value = self.push(t, x, action) @ gradient + self.cost(t, x, action)
        if hessian is None:
            return value
        sigma = self.sigma_function(t, x, action)
        if hessian.ndim == 2 and sigma.ndim == 2:
            return value + jnp.sum(sigma * (hessian @ sigma)) / 2
        diagonal = hessian if hessian.ndim == 1 else jnp.diag(hessian)
        return value + variances(sigma, len(x)) @ diagonal / 2

    def best(
        self, t: Scalar, x: State, gradient: State, hessian: Array | None, near: Array | None = None
    ) -> Array:
        """A search has no derivative, which to first order the Hamiltonian does not notice."""
        if self.normals is not None:
            return best_admissible(self, self.normals, t, x, gradient, hessian).action
        proposed = self._proposed(t, x, gradient, hessian, near)
        if self.known is None:
            return proposed
        fixed, point, proposed = jax.lax.stop_gradient((self, (t, x, gradient, hessian), proposed))
        starts = jnp.concatenate([proposed[None], jax.lax.stop_gradient(self.known)])
        return self.box.at_limits(global_search.search(fixed.objective(*point), fixed.box, starts))

    def _proposed(
        self, t: Scalar, x: State, gradient: State, hessian: Array | None, near: Array | None
    ) -> Array:
        closed = {
            Form.SEPARABLE_QUADRATIC: minimisation.separable_quadratic,
            Form.FREE_QUADRATIC: minimisation.free_quadratic,
        }
        if self.form in closed:
            return closed[self.form](self.objective(t, x, gradient, hessian), self.box)
        fixed, point = jax.lax.stop_gradient((self, (t, x, gradient, hessian)))
        objective, box = fixed.objective(*point), fixed.box
        if self.choices is not None:
            choices = jax.lax.stop_gradient(self.choices)
            values = jnp.nan_to_num(jax.vmap(objective)(choices), nan=jnp.inf)
            return jnp.asarray(self.choices, x.dtype)[jnp.argmin(values)]
        if self.form == Form.SEPARABLE:
            action = minimisation.separable(objective, box)
        elif near is None:
            start = minimisation.best_start(objective, box)
            action = minimisation.projected_newton(objective, box, start, minimisation.NEWTON_STEPS)
        else:
            action = minimisation.projected_newton(objective, box, near, _WARM_STEPS)
        return self.box.at_limits(action)

    def is_bounded(self, action: Array) -> Array:
        """Whether this result of `best` is a true one, and not the end of the search."""
        is_open = jnp.isinf(jnp.where(action > self.box.inner, self.box.high, self.box.low))
        reach = self.box.reach
        if self.known is not None:
            reach = jnp.maximum(reach, _REACH * jnp.abs(self.known).max())
        is_far = jnp.abs(action - self.box.inner) > reach / 2
        return jnp.isfinite(action).all() & ~(is_open & is_far).any()

    def objective(
        self, t: Scalar, x: State, gradient: State, hessian: Array | None
    ) -> Callable[[Array], Array]:
        return lambda action: (1 - 2 * self.maximize) * self(t, x, gradient, hessian, action)

    def _with_search(self, trials: Trials, terminal: Traced | None, horizon: float) -> Self:
        """The form that slopes propose, and any actions that beat its search."""
        refusal = None
        try:
            found = self._classified(trials)._with_scales(trials, terminal)
        except _Unbounded as error:  # Or else the cost only grows farther out than was tried.
            if self.moves_noise:
                raise
            found, refusal = self.replace(form=Form.SEPARABLE), error
        if self.choices is not None:
            return found
        random = np.random.default_rng(0)
        situations = _situations(found, terminal, trials.x[0], horizon, random)
        outcome = challenge.challenge(found, situations, random)
        counts = outcome.is_bounded
        if refusal is not None:
            counts = np.abs(outcome.winners).max(axis=1) < challenge.FARTHEST / _REACH
            if counts.mean() < 0.5:
                raise refusal
        elif outcome.gains @ counts <= _NEGLIGIBLE_GAIN * (outcome.sizes @ counts):
            return found
        outcome = outcome._replace(gains=outcome.gains * counts)
        return found.replace(known=outcome.distinct_winners(None))

    def _classified(self, trials: Trials) -> Self:
        slopes, hessians, changes = fetch(_derivatives(self, trials))
        is_affine = _agree(slopes[:, 0], slopes[:, 1])
        if self.choices is not None:
            return self.replace(is_affine=is_affine)
        diagonals = hessians * np.eye(hessians.shape[-1])
        is_separable = _agree(hessians, diagonals)
        # A kink has no curvature, and shows only in the slopes.
        moves = np.matvec(hessians[:, 0], trials.actions[:, 1] - trials.actions[:, 0])
        is_quadratic = _agree(hessians[:, 0], hessians[:, 1]) and _agree(
            changes[:, 0] + moves, changes[:, 1], np.abs(changes).max()
        )
        low, high = self.box[:2]
        is_open = np.isinf(low) | np.isinf(high)
        if is_quadratic and is_open.any() and not self.moves_noise:
            curvatures = np.linalg.eigvalsh(hessians[:, 0][:, is_open][:, :, is_open])
            if not (curvatures > 0).all():
                raise self._unbounded("`cost` does not grow faster than the action")
        form = Form.SEPARABLE if is_separable else Form.GENERAL
        if is_quadratic and is_separable:
            form = Form.SEPARABLE_QUADRATIC
        elif is_quadratic and np.isinf([low, high]).all() and not self.moves_noise:
            form = Form.FREE_QUADRATIC
        return self.replace(form=form, is_affine=is_affine)

    def _with_scales(self, trials: Trials, terminal: Traced | None) -> Self:
        """From the best actions for u = g, or without a horizon for slopes of either sign."""
        is_open = np.isinf(self.box[:2]).any()
        has_closed_form = self.form in (Form.SEPARABLE_QUADRATIC, Form.FREE_QUADRATIC)
        if not (self.moves_noise or (is_open and not has_closed_form)):
            return self
        actions, is_bounded = fetch(_best_at_trials(self, terminal, trials))
        if is_bounded.mean() < (0.1 if terminal is None else 0.5):
            raise self._unbounded("for u = `terminal`, ever larger actions are ever better")
        usual = np.median(actions[is_bounded], axis=0)
        found = self.replace(box=self.box._replace(reach=_REACH * np.abs(usual).max(initial=1)))
        if not self.moves_noise:
            return found
        at_x0 = self.sigma_function(0.0, trials.x[0], usual)
        has_noise = terminal is not None and np.any(at_x0)
        return found.replace(reference=usual if has_noise else np.asarray(self.box.inner))

    def _unbounded(self, reason: str) -> InputError:
        best = "maximum" if self.maximize else "minimum"
        return _Unbounded(
            f"the Hamiltonian is unbounded, and has no {best} over the actions: {reason}. Give "
            "finite `bounds`, or check `maximize` and the sign of `cost`"
        )


def sigma_of(process: Controlled, shapes: dict, regimes: int) -> tuple[Traced, int]:
    """And the count of its noises."""
    (dim,), sigma = shapes["x"], trace("sigma", process.sigma, **shapes)
    sigma = _by_regime(sigma, regimes, lambda shape: len(shape) < 3 and shape[:1] in ((), (dim,)))
    return sigma, count_noises(sigma.shape, dim)


def _by_regime(
    function: Traced, regimes: int, is_shared: Callable[[tuple[int, ...]], bool]
) -> Traced:
    """A shape that suits one regime is shared by all. Any other must have a row for each."""
    if is_shared(function.shape) or function.shape[0] != regimes:
        return function
    return Row(function.numbers, function.program, np.int32(0))


def _trials(x0: np.ndarray, horizon: float, box: SearchBox) -> Trials:
    random, shape = np.random.default_rng(0), (_POINTS, 2, len(box.inner))
    noise = random.normal(size=(_POINTS, len(x0))) * np.linspace(0, 0.5, _POINTS)[:, None]
    is_finite = np.isfinite([box.low, box.high])
    far = 10 ** random.uniform(-2, 2, shape)
    low, high = np.where(is_finite, [box.low, box.high], box.inner)
    way = np.where(is_finite.any(axis=0), 2 * is_finite[0] - 1, random.choice([-1, 1], shape))
    actions = np.where(
        is_finite.all(axis=0),
        low + (high - low) * random.random(shape),
        np.where(is_finite[0], low, high) + way * far,
    )
    x = np.where(x0 == 0, noise, x0 * np.exp(noise))
    t = horizon * random.random(_POINTS)
    return Trials(t, x, actions, random.normal(size=x.shape))


def _situations(
    hamiltonian: Hamiltonian,
    terminal: Traced | None,
    x0: np.ndarray,
    horizon: float,
    random: np.random.Generator,
) -> challenge.Situations:
    """As far from x0 as the noise leads, with slopes like those of g."""
    shape = (challenge.POINTS, len(x0))
    noise, guesses = random.normal(size=(2, *shape))
    factors = _SLOPES ** random.uniform(-1, 1, (shape[0], 1))
    t = horizon * random.random(shape[0])
    return fetch(_situations_at(hamiltonian, terminal, x0, t, noise, guesses, factors))


@program
def _situations_at(
    hamiltonian: Hamiltonian, terminal: Traced | None, x0: State, *points: Batch
) -> challenge.Situations:
    spread = jnp.sqrt(
        variances(hamiltonian.sigma_function(0.0, x0, hamiltonian.reference), len(x0))
    )

    def at(t: Scalar, noise: State, guess: State, factor: Array) -> challenge.Situations:
        x = x0 + spread * jnp.sqrt(t) * noise
        x = jnp.where(x * x0 < 0, -x, x)  # A state may be a price.
        gradient, hessian = _like_terminal(hamiltonian, terminal, x, guess)
        return challenge.Situations(
            t, x, factor * jnp.where(gradient.any(), gradient, guess), hessian
        )

    return jax.vmap(at)(*points)


def _like_terminal(
    hamiltonian: Hamiltonian, terminal: Traced | None, x: State, guess: State
) -> tuple[State, Array | None]:
    """The gradient and any Hessian of u = g, or without a horizon a guess at them."""
    gradient, hessian = (
        guess,
        (1 - 2 * hamiltonian.maximize) * jnp.eye(len(x) * hamiltonian.moves_noise),
    )
    if terminal is not None:
        own = 0 if hamiltonian.regime is None else hamiltonian.regime
        slope = jax.grad(lambda x: terminal(x).reshape(-1)[own])
        gradient = finite_or_zero(slope(x))
        hessian = finite_or_zero(jax.jacfwd(slope)(x)) if hessian.size else hessian
    return gradient, hessian if hessian.size else None


def _agree(first: np.ndarray, second: np.ndarray, size: float = 0.0) -> bool:
    sizes = np.abs(first) + np.abs(second) + np.nan_to_num(size) / 10
    return not (np.abs(first - second) > _ROUNDING * sizes).any()


@program
def _derivatives(hamiltonian: Hamiltonian, trials: Trials) -> tuple[Batch, ...]:
    """In the action: the slope of the drift along the gradient, and the objective's two."""

    def at(t: Scalar, x: State, gradient: State, action: Array) -> tuple[Array, ...]:
        hessian = gradient[:, None] * gradient[None] if hamiltonian.moves_noise else None
        objective = hamiltonian.objective(t, x, gradient, hessian)
        slope = jax.grad(lambda a: hamiltonian.drift(t, x, a) @ gradient)(action)
        return slope, finite_or_zero(jax.hessian(objective)(action)), jax.grad(objective)(action)

    each = jax.vmap(jax.vmap(at, (None, None, None, 0)))
    return each(trials.t, trials.x, trials.gradient, trials.actions)


@program
def _best_at_trials(
    hamiltonian: Hamiltonian, terminal: Traced | None, trials: Trials
) -> tuple[Batch, Batch]:
    def at(t: Scalar, x: State, gradient: State) -> tuple[Array, Array]:
        slopes = _like_terminal(hamiltonian, terminal, x, jnp.full_like(gradient, gradient[0]))
        action = hamiltonian.best(t, x, *slopes)
        return action, hamiltonian.is_bounded(action)

    return jax.vmap(at)(trials.t, trials.x, trials.gradient)
