"""The Bayesian fit of a phase-type model."""

import threading
from typing import Any

import numpy as np

from multiproc.errors import FitError
from multiproc.inference.checks import LEAST_ESS, MOST_R_HAT
from multiproc.inference.density import Density
from multiproc.inference.mcmc.chains import Chains
from multiproc.inference.mcmc.convergence import ess_and_r_hat
from multiproc.inference.mcmc.hamiltonian import no_u_turn
from multiproc.inference.mode import climb, curvature
from multiproc.inference.pymc_ops import LogDensity, pm, pt
from multiproc.lifetable.sampling import Sampling
from multiproc.phasetype.likelihood import Likelihood
from multiproc.phasetype.optima import Optimum, natural
from multiproc.phasetype.uncertainty import Copy, copies_of
from multiproc.progress import Reporter
from multiproc.uncertainty.matrices import matrix_power
from multiproc.uncertainty.pooling import pool, t_scales
from multiproc.words import count

LOG_RATE_SD, COEFFICIENT_SD = 2.0, 1.0
PRIORS = (
    f"Priors: each log rate is normal around the log of the overall rate of exit, with sd {LOG_RATE_SD:g}; "
    f"each coefficient is normal around 0, with sd {COEFFICIENT_SD:g} for a change of one sd in its column."
)
ADJUSTED = "The draws are those of the pseudo-posterior, adjusted to the design's sandwich covariance."
_WINDOWS, _STAGES, _CHAINS, _TARGET_ACCEPT = (60, 100, 40), (400, 800, 1600), 4, 0.9


def build_model(likelihood: Likelihood) -> Any:
    labels = likelihood.labels()[len(likelihood.names) :]
    coords = {"rate": likelihood.names, "term": list(labels["rate"] + ": " + labels["term"])}
    with pm.Model(coords=coords, model=None) as model:
        parts = [pm.LogNormal("rates", np.log(likelihood.overall_rate()), LOG_RATE_SD, dims="rate")]
        if len(labels):
            parts.append(pm.Normal("standardised", 0, COEFFICIENT_SD, dims="term"))
        pm.Potential("durations", LogDensity(likelihood.value_and_gradient)(pt.concatenate(parts)))
    return model


def _seen_from(density: Density, origin: np.ndarray, scale: np.ndarray) -> Density:
    def moved(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(origin + scale @ x)
        return value, gradient @ scale

    return moved


def _from_logs(theta: np.ndarray, n: int) -> np.ndarray:
    return np.concatenate([np.exp(theta[..., :n]), theta[..., n:]], axis=-1)


def _design_map(copy: Copy, mode: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The matrix that gives a pseudo-posterior's draws the design's spread, after Williams and Savitsky.

    `scale` is a factor of 1 / H, the inverse curvature at the mode. The map turns that covariance into
    (J + P) / H / H, where J is the design's covariance of the gradient and P the prior's precision. With P
    there, what the data say nothing about keeps the prior's spread.
    """
    n, parameters = len(copy.likelihood.names), _from_logs(mode, len(copy.likelihood.names))
    is_rate = np.arange(len(mode)) < n
    deviations = copy.score_deviations(parameters) * np.where(is_rate, parameters, 1)
    middle = deviations.T @ deviations + np.diag(np.where(is_rate, LOG_RATE_SD, COEFFICIENT_SD) ** -2.0)
    return scale @ matrix_power(scale.T @ middle @ scale, 0.5) @ np.linalg.inv(scale)


def _sample(
    copy: Copy, starts: list[np.ndarray], degrees: float, seed: int, reporter: Reporter
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """Draws of the parameters, from chains that start around the highest mode; that mode, with rates as
    logs; and the figures of the checks."""
    likelihood = copy.likelihood
    model, n, lock = build_model(likelihood), len(likelihood.names), threading.Lock()
    function = pm.pytensorf.compile(model.value_vars, [model.logp(), model.dlogp()], mode="FAST_COMPILE")

    def density(theta: np.ndarray) -> tuple[float, np.ndarray]:
        with lock:
            value, gradient = function(*[theta[:n], theta[n:]][: len(model.value_vars)])
        return float(value), gradient

    tops = [
        start + 0.1 * climb(_seen_from(density, start, 0.1 * np.eye(len(start))), len(start), 1e-3, 200)[0]
        for start in starts
    ]
    mode, size = max(tops, key=lambda theta: density(theta)[0]), likelihood.size
    values, vectors = np.linalg.eigh(curvature(_seen_from(density, mode, np.eye(size)), size))
    scale = vectors / np.sqrt(values.clip(LOG_RATE_SD**-2))
    top, to_design = mode, None if copy.sample is None else _design_map(copy, mode, scale)
    chains = Chains.started(_seen_from(density, mode, scale), size, _CHAINS, seed)

    with reporter.stage(f"Sampling {_CHAINS} chains", _CHAINS * (sum(_WINDOWS) + _STAGES[0])) as stage:
        for window in _WINDOWS:
            run = chains.run(
                _seen_from(density, mode, scale), no_u_turn, window, stage.advance, _TARGET_ACCEPT
            )
            if window != _WINDOWS[-1]:
                flat = run.positions.reshape(-1, size)
                offset, stretch = (
                    flat.mean(axis=0),
                    np.linalg.cholesky(np.cov(flat.T).reshape(size, size) + 0.05 * np.eye(size)),
                )
                mode, scale = mode + scale @ offset, scale @ stretch
                chains.positions = np.linalg.solve(stretch, (chains.positions - offset).T).T
        run = run.since(_WINDOWS[-1])
        for draws in _STAGES:
            stage.total = _CHAINS * (sum(_WINDOWS) + draws)
            run = run.then(
                chains.run(
                    _seen_from(density, mode, scale), no_u_turn, draws - run.positions.shape[1], stage.advance
                )
            )
            theta = mode + run.positions @ scale.T
            if to_design is not None:
                centre = theta.mean(axis=(0, 1))
                scales = t_scales(degrees, _CHAINS * draws, np.random.default_rng([seed, 1]))
                theta = centre + scales.reshape(_CHAINS, draws, 1) * (theta - centre) @ to_design.T
            parameters = _from_logs(theta, n)
            ess, r_hat = ess_and_r_hat(likelihood.reported(parameters))
            if mixed := bool(r_hat.max() <= MOST_R_HAT and ess.min() >= LEAST_ESS):
                break
    return parameters, top, {"ess": ess, "r_hat": r_hat, "mixed": mixed, "divergences": run.divergences}


def sample(
    likelihood: Likelihood, sampling: Sampling, optima: list[Optimum], seed: int, reporter: Reporter
) -> tuple[np.ndarray, dict[str, Any]]:
    """Equally many draws from each imputation, one after another in each chain; and the worst of their
    checks. Later imputations start from the first one's mode, so that none is at its twin."""
    if sampling.degrees < likelihood.size:
        raise FitError(
            f"The design has {count(sampling.degrees, 'degree')} of freedom, too few to adjust the draws of "
            f"{likelihood.size} parameters. Use method 'ml', or fewer phases or covariates."
        )
    n, runs, checks = len(likelihood.names), [], []
    starts = [natural(likelihood, each.position) for each in optima]
    starts = [np.append(np.log(each[:n] + 0.01 * likelihood.overall_rate()), each[n:]) for each in starts]
    for number, copy in enumerate(copies_of(likelihood, sampling)):
        draws, mode, found = _sample(copy, starts, sampling.degrees, seed + number, reporter)
        starts = starts if number else [mode]
        runs.append(draws)
        checks.append(found)
    worst: dict[str, Any] = {
        "ess": np.min([each["ess"] for each in checks], axis=0),
        "r_hat": np.max([each["r_hat"] for each in checks], axis=0),
        "mixed": all(each["mixed"] for each in checks),
        "divergences": sum(each["divergences"] for each in checks),
    }
    least = min(each.shape[1] for each in runs)
    kept = np.array([each[:, :: each.shape[1] // least] for each in runs])
    if len(runs) > 1:
        values = likelihood.reported(kept)
        pooled = pool(values.mean(axis=(1, 2)), values.var(axis=(1, 2)))
        worst["missing_information"] = pooled.missing_information
    return np.concatenate(list(kept), axis=1), worst
