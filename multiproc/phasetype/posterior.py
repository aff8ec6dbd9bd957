"""The Bayesian fit of a phase-type model."""

import threading
from typing import Any

import numpy as np

from multiproc.inference.chains import Chains
from multiproc.inference.compat import ess_and_r_hat
from multiproc.inference.estimate import LEAST_ESS, MOST_R_HAT
from multiproc.inference.mode import climb, curvature
from multiproc.inference.progress import Reporter
from multiproc.inference.pymc_models import LogDensity, pm, pt
from multiproc.phasetype.likelihood import Likelihood
from multiproc.phasetype.optima import Optimum, natural

LOG_RATE_SD, COEFFICIENT_SD = 2.0, 1.0
PRIORS = (
    f"Priors: each log rate is normal around the log of the overall rate of exit, with sd {LOG_RATE_SD:g}; "
    f"each coefficient is normal around 0, with sd {COEFFICIENT_SD:g} for a change of one sd in its column."
)
_STAGES, _CHAINS = (400, 800, 1600), 4


def build_model(likelihood: Likelihood) -> Any:
    labels = likelihood.labels()[len(likelihood.names) :]
    coords = {"rate": likelihood.names, "term": list(labels["rate"] + ": " + labels["term"])}
    with pm.Model(coords=coords, model=None) as model:
        parts = [pm.LogNormal("rates", np.log(likelihood.overall_rate()), LOG_RATE_SD, dims="rate")]
        if len(labels):
            parts.append(pm.Normal("standardised", 0, COEFFICIENT_SD, dims="term"))
        pm.Potential("durations", LogDensity(likelihood.value_and_gradient)(pt.concatenate(parts)))
    return model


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
    identity = np.eye(likelihood.size)
    mode = max(
        (climb(density, start, 0.1 * identity, 1e-3, 200)[0] for start in starts),
        key=lambda theta: density(theta)[0],
    )
    values, vectors = np.linalg.eigh(curvature(density, mode, identity))
    scale = vectors / np.sqrt(values.clip(LOG_RATE_SD**-2))

    def whitened(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(mode + scale @ x)
        return value, gradient @ scale

    started = Chains(
        whitened,
        likelihood.size,
        chains=_CHAINS,
        tune=200,
        most_draws=_STAGES[-1],
        seed=seed,
        target_accept=0.9,
    )
    with started as chains, reporter.chains(_CHAINS):
        for draws in _STAGES:
            positions, statistics = chains.draw(draws, reporter)
            parameters = mode + positions @ scale.T
            parameters[..., :n] = np.exp(parameters[..., :n])
            ess, r_hat = ess_and_r_hat(likelihood.reported(parameters))
            if mixed := bool(r_hat.max() <= MOST_R_HAT and ess.min() >= LEAST_ESS):
                break
    return parameters, {
        "ess": ess,
        "r_hat": r_hat,
        "mixed": mixed,
        "divergences": int(statistics["diverging"].sum()),
    }
