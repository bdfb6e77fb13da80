"""From a model of the logarithm of a density, but for a constant at each time, to the law."""

import functools

import jax
import numpy as np
from scipy import optimize, special

from dbr_jax.collocation.fit import CHUNK, each_chunk
from dbr_jax.collocation.model import Model
from dbr_jax.laws import langevin
from dbr_jax.laws.modelled import ModelledLaw, log_density
from dbr_jax.laws.sample import FAR_SHAKE, Sample
from dbr_jax.runtime.arrays import TINY64, Batch, Scalar
from dbr_jax.runtime.devices import LOCAL
from dbr_jax.runtime.programs import program

_KEPT = 4096  # Points of each time.
_TIMES, _POINTS = 5, 2**16  # At which the mass is measured, and the points for about all of them.
_OF_NOISE = 3.0  # Standard errors. Points that began alike are not quite independent.
_FARTHEST = 1e6  # A logarithm.


def normalised(sample: Sample, model: Model, errors: np.ndarray, is_steady: bool) -> ModelledLaw:
    """`is_steady` says that the model's mass changes only slowly with time."""
    clouds, standard = sample.clouds, sample.standard
    count = 1 if sample.source.is_stationary else len(clouds.times)
    kept = np.array([np.resize(np.flatnonzero(own), _KEPT) for own in clouds.is_alive[:count]])
    every = np.arange(count)
    on_limit = 1 - clouds.has_density.reshape(count, -1).mean(axis=1)
    law = ModelledLaw(
        region=sample.region,
        times=clouds.times[:count],
        errors=errors,
        on_limit=on_limit,
        model=model,
        offsets=np.zeros(count),
        reach=np.stack([standard.min(axis=0) - FAR_SHAKE, standard.max(axis=0) + FAR_SHAKE]),
        points=clouds.x[every[:, None], kept].astype(np.float32),
        has_density=clouds.has_density[every[:, None], kept],
    )
    places = np.unique(np.linspace(0, count - 1, _TIMES).round().astype(int))
    measured, noises = np.transpose([_log_mass(sample, law, place) for place in places])
    logs: np.ndarray = np.interp(every, places, measured)
    if is_steady:
        logs = np.polyval(np.polyfit(places + 1, measured, min(len(places) - 1, 2)), every + 1)
    errors = errors + _OF_NOISE * noises.max() + np.abs(logs[places] - measured).max()
    errors += 2 * np.sqrt(on_limit / (1 - on_limit) / clouds.x.shape[1])
    return law.replace(offsets=np.log1p(-on_limit) - logs, errors=errors)


def _log_mass(sample: Sample, law: ModelledLaw, place: int) -> tuple[float, float]:
    """At one time, and its standard error, by bridge sampling (Meng and Wong 1996)."""
    t, places = float(law.times[place]), np.full(_POINTS // min(len(law.times), 4), place)
    seen = np.concatenate(sample.inner) if len(law.times) == 1 else sample.inner[place]
    root, starts = (
        langevin.root_of(seen, sample.is_free),
        np.resize(seen, (len(places), sample.dim)),
    )

    def log_ratios(x: np.ndarray) -> np.ndarray:
        read = functools.partial(_log_pdf, law, LOCAL.put(t))
        logs = each_chunk(read, x.reshape(-1, CHUNK, sample.dim)).ravel()
        ratios = np.nan_to_num(logs - sample.log_gaussian(places, x), nan=-_FARTHEST)
        return ratios.clip(-_FARTHEST, _FARTHEST)

    own = log_ratios(law.mixed(t, starts, root, sample.random))
    other = log_ratios(sample.from_gaussian(places))

    def mistaken(log_mass: float) -> np.ndarray:
        """For each point, the chance that it would be taken for one of the other kind."""
        return special.expit(np.stack([log_mass - own, other - log_mass]))

    ends = (-2 * _FARTHEST, 2 * _FARTHEST)
    found = optimize.brentq(lambda log_mass: np.subtract(*mistaken(log_mass).mean(axis=1)), *ends)
    shares = mistaken(found)
    variances = shares.var(axis=1) / (shares.mean(axis=1) ** 2 + TINY64)
    return found, float(np.sqrt(variances.sum() / len(places)))


@program
def _log_pdf(law: ModelledLaw, t: Scalar, x: Batch) -> Batch:
    return jax.vmap(functools.partial(log_density, law, t))(x)
