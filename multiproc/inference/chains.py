"""nutpie's chains, run in stages so that a fit can stop as soon as it has converged."""

import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from multiproc.errors import FitError
from multiproc.inference.problem import Density
from multiproc.inference.progress import Reporter

_STATISTICS = ("diverging", "energy", "n_steps", "depth", "step_size", "mean_tree_accept", "logp")


class Chains:
    """Chains on a density that is close to a standard normal. Use it in a `with` block.

    Each chain waits once it has the draws asked of it. The first n draws therefore depend on the seed
    alone, and not on how the threads were scheduled.
    """

    def __init__(
        self,
        density: Density,
        size: int,
        *,
        chains: int,
        tune: int,
        most_draws: int,
        seed: int,
        **tuning: Any,
    ) -> None:
        from nutpie import sample
        from nutpie.compiled_pyfunc import from_pyfunc

        self._tune, self._wanted, self._closed = tune, 0, False
        self._chains = chains
        self._done: list[int] = []
        self._changed = threading.Condition()

        def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
            if self._closed:  # ends the current trajectory at once
                return -np.inf, np.zeros(size)
            with np.errstate(all="ignore"):
                return density(x)

        model = from_pyfunc(
            size,
            lambda: log_density,
            lambda *_: self._gate(),
            [np.dtype(float)],
            [(size,)],
            ["x"],
            # nutpie takes its first mass matrix from the gradient at the start, so all coordinates start
            # equally far out.
            make_initial_point_fn=lambda seed: np.random.default_rng(seed).choice([-1.5, 1.5], size),
        )
        # One spare draw, because nutpie stores a draw's statistics only after the gate has returned.
        self._start = lambda: sample(
            model, draws=most_draws + 1, tune=tune, chains=chains, cores=chains, seed=seed,
            blocking=False, progress_bar=False, save_warmup=False, **tuning,
        )  # fmt: skip

    def _gate(self) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        """A function for one chain to call with each draw."""
        with self._changed:
            chain = len(self._done)
            self._done.append(0)

        def record(x: np.ndarray) -> dict[str, np.ndarray]:
            with self._changed:
                self._done[chain] += 1
                if self._done[chain] > self._wanted:
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: self._closed or self._done[chain] <= self._wanted)
            return {"x": x.copy()}

        return record

    def _finished(self) -> bool:
        return sum(done > self._wanted for done in self._done) == self._chains

    def __enter__(self) -> "Chains":
        self._wanted = self._tune
        self._sampler: Any = self._start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._sampler.cancel()

    def draw(self, draws: int, reporter: Reporter) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Run on until each chain has `draws` draws. Returns them all, with the sampler's statistics."""
        with self._changed:
            self._wanted = self._tune + draws
            self._changed.notify_all()
        while True:
            with self._changed:
                if self._changed.wait_for(self._finished, timeout=0.2):
                    break
            reporter.advance([min(done, self._wanted) for done in self._done[-self._chains :]], self._wanted)
            self._raise_failure()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = self._sampler.inspect()
        statistics = {name: found.sample_stats[name].to_numpy()[:, :draws] for name in _STATISTICS}
        return found.posterior["x"].to_numpy()[:, :draws], statistics

    def _raise_failure(self) -> None:
        try:
            self._sampler.wait(timeout=0.001)
        except TimeoutError:
            return
        except RuntimeError as error:
            raise FitError(f"The sampler failed: {error}") from error
        raise FitError("The sampler stopped early.")
