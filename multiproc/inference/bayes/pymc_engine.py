"""Sampling `to_pymc`'s model with `pm.sample`, in the coordinates that the fit's warm-up has found."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from multiproc.inference.bayes.engines import Attempt
from multiproc.inference.bayes.pymc_models import free_values, integrated_model
from multiproc.inference.bayes.pymc_traces import sampler_statistics
from multiproc.inference.density import Density
from multiproc.inference.mcmc.chains import Chains, Draws
from multiproc.inference.parameter_map import Free, ParameterMap
from multiproc.inference.posterior import Posterior
from multiproc.inference.pymc_ops import LogDensity, graph_replace, pm, pt
from multiproc.machine import allowed_processes, available_cores, in_parallel

_TUNING = 80  # iterations, for the step size alone
# Most of the work is the kernel's. Compiling the rest takes longer than it saves, and may need a C compiler.
_MODE = "FAST_COMPILE"


@dataclass(frozen=True)
class _CompiledModel:
    """PyMC's log density of the model, as a `FreeDensity`."""

    function: Callable[[np.ndarray], list[np.ndarray]]
    parameters: ParameterMap

    def __call__(self, free: Free) -> tuple[float, Free]:
        value, gradient = self.function(free.joined())
        return float(value), self.parameters.split(np.array(gradient))


def pymc_density(posterior: Posterior) -> Density:
    """The log density of `to_pymc`'s model, as PyMC computes it, at positions in the posterior's frame."""
    model = integrated_model(posterior)
    parameters = posterior.frame.map
    vector = pt.dvector("free")
    values, log_jacobian = free_values(posterior.unknowns, parameters.split(vector))
    replacements = {}
    for variable in model.free_RVs:
        value = pt.specify_shape(values[variable.name], variable.type.shape)
        transform = model.rvs_to_transforms[variable]
        if transform is not None:
            value = transform.forward(value, *variable.owner.inputs)
        replacements[model.rvs_to_values[variable]] = value
    logp = graph_replace(model.logp(jacobian=False), replacements) + log_jacobian
    compiled = pm.compile([vector], [logp, pt.grad(logp, vector)], mode=_MODE)
    return posterior.frame.density(posterior.rule.plane, _CompiledModel(compiled, parameters))


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence PyMC's remarks on each short stretch. The fit gives its own verdict on the whole."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", "More chains")
            yield
    finally:
        logger.setLevel(level)


@dataclass
class PymcEngine:
    """PyMC's NUTS. The posterior is nearly a standard normal in its frame, so only the step is tuned."""

    name: ClassVar[str] = "pymc"
    stride: ClassVar[int] = 125  # each call starts new processes
    carries_areas: ClassVar[bool] = False
    chains: Chains
    attempt: Attempt
    step_size: float | None = None
    _built: tuple[Posterior, Any] | None = None

    @property
    def has_fixed_length(self) -> bool:
        return False

    def _model(self, posterior: Posterior) -> Any:
        """The model with the frame's position as its only variable. The last one built is kept."""
        if self._built is None or self._built[0] is not posterior:
            with pm.Model(model=None) as model:
                position = pm.Flat("position", shape=posterior.frame.size)
                pm.Potential("density", LogDensity(pymc_density(posterior))(position))
            self._built = posterior, model
        return self._built[1]

    def _sample(self, posterior: Posterior, iterations: int, advance: Callable[[], None]) -> Any:
        """Call `pm.sample` from where the chains stand. The first call tunes the step size."""
        size = posterior.frame.size
        chains = len(self.chains.positions)
        tuning = self.step_size is None

        def count_draw(trace: Any, draw: Any) -> None:
            if not draw.tuning:
                advance()

        with self._model(posterior), _quiet():
            step = pm.NUTS(
                scaling=np.ones(size),
                step_scale=1.5 if self.step_size is None else self.step_size * size**0.25,
                adapt_step_size=tuning,
                target_accept=self.attempt.target_accept,
                compile_kwargs={"mode": _MODE},
            )
            return pm.sample(
                iterations,
                tune=_TUNING if tuning else 0,
                step=step,
                chains=chains,
                cores=allowed_processes(min(chains, available_cores())),
                initvals=[{"position": position} for position in self.chains.positions],
                random_seed=int(self.chains.generators[0].integers(2**30)),
                callback=count_draw,
                progressbar=False,
                compute_convergence_checks=False,
                compile_kwargs={"mode": _MODE},
            )

    def draw(self, posterior: Posterior, iterations: int, advance: Callable[[], None]) -> Draws:
        trace = self._sample(posterior, iterations, advance)
        positions = trace.posterior["position"].to_numpy()
        if positions.shape[:2] != (len(self.chains.positions), iterations):
            raise KeyboardInterrupt  # PyMC caught it, and returned the draws that it had
        self.chains.positions = positions[:, -1]
        if self.step_size is None:
            self.step_size = float(trace.sample_stats["step_size_bar"][:, -1].mean())
        density = posterior.density()
        gradients = in_parallel(lambda x: density(x)[1], positions.reshape(-1, positions.shape[-1]))
        return Draws(positions, np.reshape(gradients, positions.shape), sampler_statistics(trace))

    def retune(self, posterior: Posterior, attempt: Attempt) -> None:
        self.attempt = attempt
        self.step_size = None
