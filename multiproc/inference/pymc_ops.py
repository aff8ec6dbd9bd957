"""PyMC itself, and operations that let it call a likelihood written in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from multiproc.errors import warn
from multiproc.inference.compat import arviz
from multiproc.inference.density import Density

arviz()  # quietly, before PyMC imports it
import pymc as pm  # noqa: E402
import pytensor.tensor as pt  # noqa: E402
from pytensor.gradient import DisconnectedType, grad_not_implemented  # noqa: E402
from pytensor.graph import Apply, Op, graph_replace  # noqa: E402

__all__ = ["LogDensity", "LogTerms", "graph_replace", "observed", "pm", "pt"]
# From parameters and weights (None for all 1) to each term, and the gradient of their weighted sum.
Terms = Callable[[np.ndarray, np.ndarray | None], tuple[np.ndarray, np.ndarray]]


class _WithGradient(Op):
    """From a vector of parameters to a result and its gradient, which one call gives."""

    default_output = 0

    def _chained(self, parameters: Any, gradient: Any, cotangent: Any) -> Any:
        return cotangent * gradient

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "second derivatives are not available")]
        return [self._chained(inputs[0], outputs[1], cotangents[0])]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


class LogDensity(_WithGradient):
    def __init__(self, density: Density) -> None:
        self.density = density

    def make_node(self, parameters: Any) -> Any:
        return Apply(self, [pt.as_tensor_variable(parameters)], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        value, gradient = self.density(np.array(inputs[0], float))
        outputs[0][0], outputs[1][0] = np.array(value), gradient


class _WeightedGradient(Op):
    """Equal weights, which a plain sum has, need no second evaluation."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(map(pt.as_tensor_variable, inputs)), [pt.dvector()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        parameters, plain, weights = (np.array(each, float) for each in inputs)
        outputs[0][0] = weights[0] * plain if np.ptp(weights) == 0 else self.terms(parameters, weights)[1]


class LogTerms(_WithGradient):
    """The result is each subject's log-likelihood."""

    def __init__(self, terms: Terms, count: int) -> None:
        self.terms, self.count = terms, count

    def make_node(self, parameters: Any) -> Any:
        return Apply(
            self, [pt.as_tensor_variable(parameters)], [pt.tensor(shape=(self.count,)), pt.dvector()]
        )

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = self.terms(np.array(inputs[0], float), None)

    def _chained(self, parameters: Any, gradient: Any, cotangent: Any) -> Any:
        return _WeightedGradient(self.terms)(parameters, gradient, cotangent)


def _weighted(weights: Any, terms: Any) -> Any:
    return weights * terms


def _no_draws(terms: np.ndarray, rng: Any = None, size: Any = None) -> np.ndarray:
    if isinstance(rng, np.random.Generator):  # PyMC also calls this on symbols, as it builds the model
        warn("PyMC cannot draw histories, so the events that it gives are NaN. Use multiproc.simulate.")
    return np.full(np.shape(terms) if size is None else size, np.nan)


def observed(name: str, terms: Any, weights: np.ndarray, dims: str | None = None) -> None:
    """Add log-likelihoods to the current model. Their "observed" values are their weights."""
    pm.CustomDist(name, terms, logp=_weighted, random=_no_draws, observed=weights, dims=dims)
