"""The two PyMC models: the effects integrated out, and the textbook one that samples them."""

import functools
from typing import Any

import numpy as np

from multiproc.inference.compat import arviz
from multiproc.inference.correction import Corrected, Factored
from multiproc.inference.density import Density
from multiproc.inference.posterior import Posterior
from multiproc.inference.vine import Vine
from multiproc.model.design import Design
from multiproc.model.parameters import covariance_keys
from multiproc.model.priors import ResolvedPriors

arviz()  # quietly, before PyMC imports it
import pymc as pm  # noqa: E402
import pytensor.tensor as pt  # noqa: E402
from pytensor.gradient import DisconnectedType, grad_not_implemented  # noqa: E402
from pytensor.graph import Apply, Op  # noqa: E402


class LogDensity(Op):
    """From a vector of parameters to a log density and its gradient, which one call of `density` gives."""

    default_output = 0

    def __init__(self, density: Density) -> None:
        self.density = density

    def make_node(self, natural: Any) -> Any:
        return Apply(self, [pt.as_tensor_variable(natural)], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        value, gradient = self.density(np.array(inputs[0], float))
        outputs[0][0], outputs[1][0] = np.array(value), gradient

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "second derivatives are not available")]
        return [cotangents[0] * outputs[1]]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


def _correlation(vine: Vine, partial: Any) -> tuple[Any, Any]:
    """A factor of the correlation matrix, and the matrix, in PyTensor's own operations."""
    square = pt.set_subtensor(pt.eye(vine.effects)[tuple(vine.pairs.T)], partial)
    root = square * pt.exp(pt.log1p(-((square - pt.eye(vine.effects)) ** 2)) @ vine.earlier / 2)
    return root, root @ root.T


def _priors(design: Design, priors: ResolvedPriors, vine: Vine) -> tuple[Any, Any, Any, Any]:
    """Add the priors to the current model. Returns the coefficients, sds, partial correlations and a
    factor."""
    model, effects = pm.modelcontext(None), design.spec.effects()
    model.add_coord("coefficient", [f"{equation}: {term}" for equation, term in design.terms])
    # As data rather than constants, so that one compiled function serves every data set.
    mean, spread = (
        pm.Data(f"prior_{name}", getattr(priors, name), dims="coefficient") for name in ("mean", "sd")
    )
    coefficients = priors.uncentring() @ pm.Normal("centred", mean, spread, dims="coefficient")
    for equation in design.equations:
        model.add_coord(f"{equation.name}_term", equation.basis.columns)
        pm.Deterministic(
            f"beta_{equation.name}", coefficients[equation.coefficients], dims=f"{equation.name}_term"
        )
    if not effects:
        return coefficients, pt.zeros(0), pt.zeros(0), None
    model.add_coord("effect", effects)
    sd = pm.HalfNormal("sd", priors.effect_sd, dims="effect")
    partial, root, correlation = pt.zeros(0), pt.eye(len(effects)), pt.eye(len(effects))
    if len(vine.pairs):
        shapes = vine.beta_shapes(priors.lkj)
        partial = 2 * pm.Beta("vine", shapes, shapes) - 1
        root, correlation = _correlation(vine, partial)
    for kind, dim, matrix in (
        ("covariance", "entry", correlation * pt.outer(sd, sd)),
        ("correlation", "pair", correlation),
    ):
        places = [(i, j) for i, j, each in covariance_keys(design.spec) if each == kind]
        if places:
            model.add_coord(dim, [f"{effects[i]}, {effects[j]}" for i, j in places])
            pm.Deterministic(kind, matrix[tuple(np.array(places).T)], dims=dim)
    return coefficients, sd, partial, sd[:, None] * root


def _integrated(rule: Corrected, vine: Vine, values: np.ndarray) -> tuple[float, np.ndarray]:
    """The log-likelihood of the coefficients, the sds and the partial correlations in one vector."""
    coefficients, sd, partial = np.split(values, len(values) - len(vine.pairs) - np.array([vine.effects, 0]))
    factor, pull_back = vine.factor(sd, partial)
    value, gradient = rule(Factored(coefficients, factor))
    return value, np.concatenate([gradient.coefficients, *pull_back(gradient.factor)])


def integrated_model(design: Design, posterior: Posterior) -> Any:
    """Its initial values are the origin of the posterior's frame."""
    priors, vine, start = posterior.priors, posterior.frame.coordinates.vine, posterior.origin().point()
    with pm.Model(model=None) as model:
        coefficients, sd, partial, _ = _priors(design, priors, vine)
        likelihood = LogDensity(functools.partial(_integrated, posterior.rule, vine))
        pm.Potential("events", likelihood(pt.concatenate([coefficients, sd, partial])))
    sd, partial = vine.split(start.covariance)
    values = priors.centring @ start.coefficients, sd, (partial + 1) / 2
    for variable, value in zip(model.free_RVs, values, strict=False):  # a model may lack the last two
        model.set_initval(variable, value)
    return model


def sampled_model(design: Design, priors: ResolvedPriors) -> Any:
    """Dense design matrices and non-centred effects. Like the kernel, it omits the binomial coefficients."""
    with pm.Model(model=None) as model:
        coefficients, _, _, factor = _priors(design, priors, Vine(design.spec.correlated_groups()))
        if factor is not None:
            model.add_coord("subject", design.subjects)
            effects = pm.Normal("standardised", dims=("subject", "effect")) @ factor.T
        for block in design.blocks:
            etas = []
            for equation in block.equations:
                eta = pt.dot(equation.matrix[equation.row], coefficients[equation.coefficients])
                etas.append(eta + effects[:, equation.effect][block.subject] if equation.effect >= 0 else eta)
            odds = sum(pt.exp(eta) for eta in etas)
            logp = sum(equation.events * eta for equation, eta in zip(block.equations, etas, strict=True))
            if block.link == "logit":
                logp -= block.exposure * pt.log1p(odds)
            else:
                failed = sum(equation.events for equation in block.equations)
                logp += failed * (pt.log1mexp(-odds) - pt.log(odds)) - (block.exposure - failed) * odds
            pm.Potential(f"events_{block.equations[0].name}", logp.sum())
    return model
