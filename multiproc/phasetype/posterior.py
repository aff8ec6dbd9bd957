"""The Bayesian fit of a phase-type model."""

import threading
from typing import Any

import numpy as np

from multiproc.inference.checks import LEAST_ESS, MOST_R_HAT
from multiproc.inference.density import Density
from multiproc.inference.mcmc.chains import Chains
from multiproc.inference.mcmc.convergence import ess_and_r_hat
from multiproc.inference.mcmc.hamiltonian import no_u_turn
from multiproc.inference.mode import climb, curvature
from multiproc.inference.pymc_ops import LogDensity, pm, pt
from multiproc.phasetype.likelihood import Likelihood
from multiproc.phasetype.optima import Optimum, natural
from multiproc.progress import Reporter

LOG_RATE_SD, COEFFICIENT_SD = 2.0, 1.0
PRIORS = (
    f"Priors: each log rate is normal around the log of the overall rate of exit, with sd {LOG_RATE_SD:g}; "
    f"each coefficient is normal around 0, with sd {COEFFICIENT_SD:g} for a change of one sd in its column."
)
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


def sample(
    likelihood: Likelihood, optima: list[Optimum], seed: int, reporter: Reporter
) -> tuple[np.ndarray, dict[str, Any]]:
    """Draws of the parameters, from chains that start around the highest mode; and the figures of the
    checks."""
    model, n, lock = build_model(likelihood), len(likelihood.names), threading.Lock()
    function = pm.pytensorf.compile(model.value_vars, [model.logp(), model.dlogp()], mode="FAST_COMPILE")

    def density(theta: np.ndarray) -> tuple[float, np.ndarray]:
        with lock:
            value, gradient = function(*[theta[:n], theta[n:]][: len(model.value_vars)])
        return float(value), gradient

    starts = [natural(likelihood, each.position) for each in optima]
    starts = [np.append(np.log(each[:n] + 0.01 * likelihood.overall_rate()), each[n:]) for each in starts]
    tops = [
        start + 0.1 * climb(_seen_from(density, start, 0.1 * np.eye(len(start))), len(start), 1e-3, 200)[0]
        for start in starts
    ]
    mode, size = max(tops, key=lambda theta: density(theta)[0]), likelihood.size
    values, vectors = np.linalg.eigh(curvature(_seen_from(density, mode, np.eye(size)), size))
    scale = vectors / np.sqrt(values.clip(LOG_RATE_SD**-2))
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
            parameters = mode + run.positions @ scale.T
            parameters[..., :n] = np.exp(parameters[..., :n])
            ess, r_hat = ess_and_r_hat(likelihood.reported(parameters))
            if mixed := bool(r_hat.max() <= MOST_R_HAT and ess.min() >= LEAST_ESS):
                break
    return parameters, {
        "ess": ess,
        "r_hat": r_hat,
        "mixed": mixed,
        "divergences": run.divergences,
    }
