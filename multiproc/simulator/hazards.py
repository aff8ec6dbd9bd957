"""The model's chances for women who are followed together.

Like a woman's records, they change only when one of her columns does, so only then are they worked out.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from multiproc.errors import ModelError, warn
from multiproc.model.checks.support import unmatched_categories
from multiproc.model.parameters import Parameters
from multiproc.model.specification.spec import family_of
from multiproc.model.specification.terms import linear_predictor
from multiproc.simulator.predictors import Codes, Predictor


def _check_categories(predictor: Predictor) -> None:
    """Say if an equation looks for a state, or a covariate's category, that no simulated woman can have."""
    spec, name = predictor.spec, predictor.name
    condition, states = spec.equations[name].condition(name), {"state": pd.Series(predictor.values["state"])}
    unknown = condition.unmatched(states) if condition else []
    remedy = "These are the only states that the simulator knows; give the model's states their names."
    if unknown and not predictor.in_risk.any():
        raise ModelError(f"{unknown[0]} Nobody would ever be at risk. {remedy}")
    for complaint in unknown + unmatched_categories(spec, name, states):
        warn(f"{complaint} {remedy}")
    # A covariate with one value was set for everyone on purpose.
    varied = {c: pd.Series(known) for c, known in predictor.values.items() if c != "state" and len(known) > 1}
    for complaint in condition.unmatched(varied, spec.codes) if condition else []:
        warn(f"{complaint} Check the condition against the simulated women's covariates.")


class Hazards:
    """Each woman's open record.

    Args:
        values: The values that each column can take.
        effects: By woman and random term.
        draws: Coefficients, and each woman's row of them, to use instead of the parameters' own.

    Attributes:
        codes: The columns as the record opened.
        at_risk: By block, whether the record is in its risk set.
        eta: By block, the linear predictors, by equation and woman.
    """

    def __init__(
        self,
        parameters: Parameters,
        values: Mapping[str, np.ndarray],
        effects: np.ndarray,
        draws: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.spec, self.effects, n = parameters.model, effects, len(effects)
        self.terms, self.blocks = self.spec.random_terms(), self.spec.blocks()
        self.predictors = {}
        for name in self.spec.equations:
            self.predictors[name] = Predictor(parameters, name, values, draws and draws[0])
            _check_categories(self.predictors[name])
        self.draw = draws[1] if draws else np.zeros(n, np.int64)
        self.codes = {name: np.full(n, -1) for name in values}
        self.at_risk = {block: np.zeros(n, bool) for block in self.blocks}
        self.eta = {block: np.zeros((len(block), n)) for block in self.blocks}
        self._cumulative = {block: np.zeros((len(block), n)) for block in self.blocks}

    def outdated(self, codes: Codes) -> np.ndarray:
        """The women whose columns are no longer those of their open record."""
        changed = np.zeros(len(self.effects), bool)
        for name, held in self.codes.items():
            changed |= codes[name] != held
        return np.flatnonzero(changed)

    def with_effects(self, name: str, fixed: np.ndarray, effects: np.ndarray, who: np.ndarray) -> np.ndarray:
        """An equation's linear predictor in the open records of `who`, given a row of effects for each."""
        slopes = self.predictors[name].slopes(self.codes, who)
        return linear_predictor(fixed, self.terms, name, effects, covariates=slopes)

    def open_records(self, codes: Codes, who: np.ndarray, inside: np.ndarray) -> None:
        """Open a record for each of `who`. Those not `inside` the state space are at risk of nothing."""
        own = {name: codes[name][who] for name in self.codes}
        for name, held in self.codes.items():
            held[who] = own[name]
        for block in self.blocks:
            risk = inside[who] & self.predictors[block[0]].at_risk(own, len(who))
            self.at_risk[block][who], self._cumulative[block][:, who] = risk, 0
            exposed = who[risk]
            effects, draw = self.effects[exposed], self.draw[exposed]
            fixed = {name: self.predictors[name](self.codes, exposed, draw) for name in block}
            eta = np.array([self.with_effects(name, fixed[name], effects, exposed) for name in block])
            self.eta[block][:, exposed] = eta
            chances = family_of(self.spec, block[0]).chances(eta)
            self._cumulative[block][:, exposed] = chances.cumsum(axis=0)

    def drawn(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """For each equation, the women who have its event this month."""
        found: dict[str, np.ndarray] = {}
        for block, cumulative in self._cumulative.items():
            found |= zip(block, family_of(self.spec, block[0]).draw_period(cumulative, rng), strict=True)
        return found
