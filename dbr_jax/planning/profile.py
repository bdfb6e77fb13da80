"""The few numbers that sum up the probe. Rates are per unit of time, and free of other units."""

import dataclasses

import numpy as np

from dbr_jax.numerics.discontinuities import neighbours
from dbr_jax.planning.probe import Probe
from dbr_jax.planning.samples import CoefficientSamples, known
from dbr_jax.runtime.arrays import TINY, TINY64
from dbr_jax.tracing.traced import Role
from dbr_jax.tracing.zeros import vanishes

_CANCELLED = 0.3  # An answer below this share of the size of g is a difference of larger terms.
_MOST_PUSHING = 100  # Times the inverse settling time. A control soon flattens a steeper u.
_NEGLIGIBLE = 2e-3  # Of a typical payoff.
_LEAST_SHARE = 1e-6  # Of a far payoff. Below it the usual samples show the driver.
_FAST_SOURCE = 10.0  # Its rate times the horizon. Below it, more steps are as cheap as a midpoint.
_WITH_MIDPOINT = 1.6  # A step may then be so much longer, and is still ten times as accurate.
_FLAT = 1e-3  # Of the largest curvature of f in z. Less is rounding.


@dataclasses.dataclass(frozen=True)
class Profile:
    """The part of a plan that says what its decisions were based on."""

    y_rate: float  # |∂f/∂y|
    y_lipschitz: float  # Its largest value.
    z_rate: float  # |∂f/∂z|²
    curvature_rate: float  # How fast ∂f/∂z changes along a path.
    source_rate: float  # How fast f changes along a path, through t and x.
    process_rate: float
    terminal_rate: float  # How fast diffusion smooths g.
    terminal_kinks: bool
    terminal_discontinuous: bool
    driver_discontinuous: bool
    lacks_smooth_pasting: bool
    only_discounts: bool  # f = −r y for an r that no path changes, or there is no driver.
    affine: bool  # f = c(t, x) − r(t, x) y.
    nonnegative: bool  # Neither g nor a payment is negative and f only discounts, so u ≥ 0.
    lipschitz: float  # A generous bound on the slope of u, in the networks' units.
    spread: float  # The standard deviation of g and the payments.
    linear: bool = False  # f may add b(t, x)·z to an affine one.
    rough_events: bool = False  # A move or a payment has a kink or a discontinuity.
    events_discontinuous: bool = False
    limits: tuple[float, float] = (-np.inf, np.inf)  # On u(0, x0), by the comparison principle.
    magnitude: float = 0.0  # An answer that is smaller than this counts as near zero.
    unseen: float = 0.0  # The part of a linear equation's answer that lies beyond every path.
    rounding: float = 0.0  # What one rounding of the state does to the payoff.
    boundary_rate: float = 0.0  # How fast noise crosses the domain, or a drift outruns it there.
    jump_rate: float = 0.0
    # Of what a step of the default scheme takes explicitly, and does not fade. Older files lack it.
    explicit_rate: float | None = None
    has_fast_source: bool = False  # It alone would set the steps, so they take Simpson's rule.
    aversion: float = 0.0  # λ, if f = c + b·z − λ|z|²/2 with constant coefficients.
    cost_sign: int = 0  # 1 if f is concave in z, so that u is a least cost, and −1 if convex.
    updates: bool = False  # There is a decision other than stopping,
    chooses: bool = False  # and some decision is not affine in y.
    has_one_sign: bool = False  # u has, so that its smallness is no cancellation.
    steps_compose: bool = False  # The pilot found the step exact, though its kind need not be.
    share_of_paths: float = 1.0  # The effective one that collects anything: (E|p|)² / E p².
    # For a book: the size of what each component collects, over the largest.
    scales: np.ndarray | None = dataclasses.field(default=None, compare=False)

    @property
    def out_of_sight(self) -> np.ndarray | float:
        """For each component, the error that no path shows."""
        return (self.unseen + self.rounding) * (1 if self.scales is None else self.scales)

    @property
    def rough(self) -> bool:
        return self.terminal_kinks or self.terminal_discontinuous

    @property
    def rate(self) -> float:
        """The inverse of the longest step that follows the equation."""
        return max(
            self.y_rate,
            self.z_rate,
            1.2 * self.source_rate,
            2 * self.process_rate,
            self.boundary_rate,
            2 * self.jump_rate,
        )

    @property
    def lasting_rate(self) -> float:
        if self.explicit_rate is None:
            return dataclasses.replace(self, z_rate=0.0).rate
        return self.explicit_rate

    @property
    def remainder_rate(self) -> float:
        """The same for the default scheme, which takes the driver's slopes exactly."""
        return max(self.lasting_rate, self.curvature_rate)


def summarize(probe: Probe, standardize: bool) -> Profile:
    samples, perturbed = probe.samples, probe.perturbed
    f_y, f_z = known(samples.driver.in_y), known(samples.driver.in_z)
    y_slopes = _radius(f_y)
    traits = probe.problem.traits
    linear = not (probe.driver_discontinuous or traits.reads_solution or traits.has_flux) and all(
        np.allclose(samples.driver.in_y, other.driver.in_y, rtol=1e-5, atol=0)
        and np.allclose(f_z, known(other.driver.in_z), rtol=1e-5, atol=0)
        for other in (perturbed, _at_extremes(probe))
    )
    affine = linear and not f_z.any()
    discount = f_y[..., 0] * samples.y if f_y.shape[2] == 1 else np.matvec(f_y, samples.y)
    elsewhere = np.where(probe.pilot.parameters, samples.x, neighbours(samples.x))
    only_discounts = (
        affine
        and np.allclose(f_y, samples.at(t=neighbours(samples.t), x=elsewhere).driver.in_y, 1e-6, 0)
        and np.allclose(samples.driver.value, discount, rtol=1e-5, atol=0)
    )
    slopes = known(samples.terminal.slope) / samples.process.unit[:, None]
    problem, findings = probe.problem, probe.findings
    payoffs = problem.timeline.payoffs(samples.terminal.value + findings.paid, samples.y)
    is_single = problem.outputs == 1
    least = min(samples.terminal.value.min(), findings.exit_range[0])
    is_separate = is_single or problem.has_separate_components
    own = samples.driver.own_rates.mean(axis=0)
    growth = own.max() * float(problem.settling)
    discounting = float(np.exp(min(growth, 0)))
    spread = float(payoffs.std(axis=0).max())
    cancelled = _CANCELLED * min(discounting * np.abs(payoffs).mean(axis=0).max(), spread)
    if standardize:
        scales = network_scales(probe)
        slopes = slopes * scales["x_scale"] / scales["y_scale"][:, None]
    profile = Profile(
        y_rate=float(
            max(np.quantile(y_slopes, 0.99), np.quantile(_radius(perturbed.driver.in_y), 0.75))
        ),
        y_lipschitz=float(y_slopes.max()),
        z_rate=float(np.quantile(np.sum(f_z**2, axis=(2, 3)).max(axis=1), 0.9)),
        curvature_rate=_curvature_rate(f_z, float(probe.problem.horizon)),
        source_rate=source_rate(probe),
        process_rate=probe.pilot.process_rate,
        terminal_rate=terminal_rate(probe),
        # The data of an absorbing boundary seldom join g smoothly.
        terminal_kinks=bool(
            probe.terminal_kinks or (problem.traits.ends_paths and problem.timeline.has_terminal)
        ),
        terminal_discontinuous=probe.terminal_discontinuous,
        driver_discontinuous=bool(probe.driver_discontinuous),
        lacks_smooth_pasting=bool(probe.lacks_smooth_pasting),
        only_discounts=bool(only_discounts),
        affine=bool(affine),
        nonnegative=bool(
            only_discounts
            and min(least, *findings.payment_range) >= 0
            and is_separate
            and not traits.updates
        ),
        lipschitz=max(2 * float(np.linalg.norm(slopes, axis=2).max()), 2.0),
        spread=spread,
        linear=bool(linear and (affine or is_single)),
        rough_events=findings.kinks or findings.discontinuous,
        events_discontinuous=findings.discontinuous,
        limits=probe.tails.limits,
        magnitude=float(max(cancelled, _NEGLIGIBLE * discounting * probe.tails.payoff)),
        steps_compose=probe.pilot.steps_compose,
        has_one_sign=probe.tails.has_one_sign,
        share_of_paths=_share_of_paths(probe),
        scales=_scales(probe) if problem.is_book else None,
        rounding=_rounding(probe),
        unseen=discounting * probe.tails.unseen * bool(affine),
        boundary_rate=max(findings.boundary_rate, _pushing_rate(probe)),
        jump_rate=findings.jump_rate,
        aversion=_aversion(probe),
        cost_sign=0 if linear else _cost_sign(probe),
        updates=traits.updates,
        chooses=traits.stops or traits.constrains or findings.chooses,
    )
    # A step takes each component's own rate exactly, and an exact process with what it smooths.
    others = np.concatenate([each.driver.rates_less(own) for each in (samples, perturbed)])
    varying = np.quantile(_radius(others), 0.9)
    stepped = 2 * profile.process_rate * problem.dynamics.exact
    explicit = dataclasses.replace(
        profile,
        y_rate=min(float(varying), profile.y_rate),
        z_rate=0.0,
        source_rate=max(profile.source_rate - stepped, 0),
        process_rate=profile.process_rate * (not problem.dynamics.exact),
    )
    is_smooth = problem.is_diffusion and not (profile.rough or profile.driver_discontinuous)
    slower = dataclasses.replace(explicit, source_rate=explicit.source_rate / _WITH_MIDPOINT)
    is_long = explicit.source_rate * float(problem.horizon) > _FAST_SOURCE
    has_fast_source = bool(is_smooth and is_long and slower.rate < explicit.rate)
    rate = (slower if has_fast_source else explicit).rate
    return dataclasses.replace(profile, explicit_rate=rate, has_fast_source=has_fast_source)


def _at_extremes(probe: Probe) -> CoefficientSamples:
    """y and z from zero, where a linear driver is read, to the size of any far payoff."""
    samples = probe.samples
    shares = np.geomspace(_LEAST_SHARE, 1, len(samples.y))
    y = shares * np.resize([0, *probe.far.extremes], len(shares))
    z = y * np.cos(np.arange(len(y))) / np.sqrt(probe.problem.horizon)
    return samples.at(y=0 * samples.y + y[:, None], z=0 * samples.z + z[:, None, None])


def _scales(probe: Probe) -> np.ndarray:
    """One for a component that the pilot run saw collect nothing."""
    collected = np.abs(known(probe.samples.terminal.value)) + np.abs(known(probe.tails.source))
    sizes = np.sqrt(np.mean((collected + np.abs(probe.findings.paid)) ** 2, axis=0))
    return np.where(sizes > 0, sizes / (sizes.max() or 1), 1)


def _share_of_paths(probe: Probe) -> float:
    """One also for an equation that plainly pays nothing."""
    problem, samples = probe.problem, probe.samples
    collected = [samples.terminal.value, probe.findings.paid, probe.tails.source]
    collected += [np.maximum(samples.reward.value, 0), probe.findings.updated]
    sizes = np.abs(known(np.hstack(collected))).sum(axis=1)
    if sizes.any():
        return float(np.mean(sizes / sizes.max()) ** 2 / np.mean((sizes / sizes.max()) ** 2))
    paying = (Role.PAYOFF, Role.DRIVER, Role.EXIT_VALUE)
    may_pay = any(
        f.reads("x") and not vanishes(f.traced, [name in ("y", "z") for name in f.arguments])
        for f in problem.functions
        if f.role in paying and f.name != "move"
    )
    return float(not (may_pay or any(probe.findings.exit_range)))


def _pushing_rate(probe: Probe) -> float:
    """The squared drift that the driver adds across a face that has to undo it."""
    problem, perturbed, slopes = probe.problem, probe.perturbed, probe.findings.face_slopes
    if not (problem.traits.opposes_drift and problem.reads_z) or slopes is None:
        return 0.0
    across = known(perturbed.level_changes(known(perturbed.driver.in_z)[:, 0, 0])) / slopes
    rate = float(np.quantile(across**2, 0.9, axis=0).max())
    return min(rate, _MOST_PUSHING / float(problem.settling))


def flux_rate(probe: Probe) -> float:
    """How fast a flux that reads u takes u on its face away from g: (σ ∂flux/∂y)²."""
    if not probe.problem.traits.has_flux:
        return 0.0
    samples, perturbed = probe.samples, probe.perturbed
    change = known(perturbed.others.value) - known(samples.others.value)
    slope = np.linalg.norm(change) / (np.linalg.norm(perturbed.y - samples.y) + TINY)
    return float(slope**2 * probe.x.var(axis=0).max() / probe.problem.settling)


def curvatures(probe: Probe) -> np.ndarray:
    """Of a scalar driver in z, at the probe's points. They are negative for a least cost."""
    samples, perturbed = probe.samples, probe.perturbed
    drifts = known(samples.driver.in_z)[:, 0, 0]
    change = known(samples.at(z=perturbed.z).driver.in_z)[:, 0, 0] - drifts
    moved = (perturbed.z - samples.z)[:, 0]
    return np.sum(change * moved, axis=1) / np.sum(moved**2, axis=1)


def _cost_sign(probe: Probe) -> int:
    problem = probe.problem
    if problem.driver is None or not problem.driver.reads(3) or problem.outputs > 1:
        return 0
    curvature = np.nan_to_num(curvatures(probe))
    rounding = _FLAT * np.abs(curvature).max()
    return int((curvature <= rounding).all()) - int((curvature >= -rounding).all())


def _aversion(probe: Probe) -> float:
    problem, perturbed = probe.problem, probe.perturbed
    if problem.driver is None or problem.outputs > 1 or any(map(problem.driver.reads, range(2))):
        return 0.0
    if known(perturbed.driver.in_y).any():
        return 0.0
    at_rest = known(perturbed.at(z=0 * perturbed.z).driver.in_z)[:, 0]
    # Paths under a strong control meet a larger z than the probe's do.
    z = perturbed.z * np.geomspace(0.01, 100, len(perturbed.z))[:, None, None]
    tilts = at_rest - perturbed.at(z=z).driver.in_z[:, 0]
    aversion = np.sum(tilts * z) / (np.sum(z.astype(float) ** 2) + TINY64)
    sizes = (np.abs(tilts) + np.abs(at_rest)).max(axis=(1, 2), keepdims=True)
    misfit = np.abs(tilts - aversion * z) - 1e-4 * sizes
    return float(aversion) if (misfit <= 0).all() else 0.0


def _rounding(probe: Probe) -> float:
    start, x0 = probe.start, probe.problem.x0
    slopes = (
        known(np.concatenate([start.terminal.slope, start.reward.slope], axis=1))[0]
        / start.process.unit[:1]
    )
    return float(np.finfo(x0.dtype).eps * np.linalg.norm(slopes * x0, axis=1).max())


def terminal_rate(probe: Probe) -> float:
    steepness = np.sum(known(probe.samples.terminal.z) ** 2, axis=2).mean(axis=0)
    return float(np.max(steepness / _variance(probe.samples.terminal.value))) / 2


def source_rate(probe: Probe) -> float:
    """The rate at which diffusion smooths f in x, plus the frequency of f in t."""
    samples = probe.samples
    # A driver such as g(x) − y vanishes where y = g, so its size is also read with y disturbed.
    variance = np.maximum(
        _variance(samples.driver.value), _variance(known(probe.perturbed.driver.value))
    )
    smoothing = np.max(known(samples.driver.squared_z).mean(axis=0) / variance) / 2
    return float(
        smoothing + np.max(np.mean(known(samples.driver.in_t) ** 2, axis=0) / variance) ** 0.5
    )


def _curvature_rate(f_z: np.ndarray, horizon: float) -> float:
    """From a typical eigenvalue of the covariance of ∂f/∂z, which is rate² · T for a linear one."""
    slopes = f_z.reshape(len(f_z), -1)
    slopes = slopes - slopes.mean(axis=0)
    others = np.sum(slopes * neighbours(slopes), axis=1)
    return float(
        np.sqrt(np.mean(others**2) / (np.mean(np.sum(slopes**2, axis=1)) + TINY**2) / horizon)
    )


def network_scales(probe: Probe) -> dict[str, np.ndarray]:
    """The centres and scales of the inputs and outputs of the paper's networks."""
    problem = probe.problem
    g = probe.samples.terminal.value + probe.findings.paid
    x = probe.x.astype(float)
    drift = problem.horizon * np.abs(probe.samples.driver.value.mean(axis=0))
    y_scale = g.std(axis=0) + 0.01 * np.abs(g).mean(axis=0) + 0.3 * drift
    y_scale = np.where(y_scale > 0, y_scale, 1.0)
    z_size = np.mean(known(probe.samples.terminal.z) ** 2, axis=(0, 2))
    return {
        "t_scale": np.asarray(problem.horizon, float),
        "x_centre": x.mean(axis=0),
        "x_scale": np.where(x.std(axis=0) > 1e-6 * np.abs(x).max(axis=0), x.std(axis=0), 1.0),
        "y_centre": g.mean(axis=0),
        "y_scale": y_scale,
        "z_scale": np.sqrt(z_size + y_scale**2 / (problem.horizon * problem.noises)),
    }


def _radius(matrices: np.ndarray) -> np.ndarray:
    matrices = known(matrices)
    diagonals = matrices[..., 0] if matrices.shape[2] == 1 else np.einsum("pii->pi", matrices)
    is_diagonal = np.count_nonzero(matrices) == np.count_nonzero(diagonals)
    return np.abs(diagonals if is_diagonal else np.linalg.eigvals(matrices)).max(axis=1)


def _variance(values: np.ndarray) -> np.ndarray:
    values = values.astype(float)
    return values.var(axis=0) + 1e-10 * np.mean(values**2, axis=0) + TINY**2
