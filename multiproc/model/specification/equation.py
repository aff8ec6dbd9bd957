"""The settings of one equation."""

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from multiproc.errors import ModelError
from multiproc.files.settings import Kind, checked, one_of
from multiproc.model.families import FAMILIES
from multiproc.model.formulas.expressions import Expression
from multiproc.model.formulas.parsing import ParsedFormula, parse_formula

EQUATION_NEEDS: dict[str, Kind] = {"event": str, "formula": str}
EQUATION_MAY: dict[str, Kind] = {
    "at_risk": str,
    "process": str,
    "link": str,
    "random_effect": bool,
    "label": str,
    "priors": dict,
    "effect_sd": float,
    "kappa": float,
}


def given_settings(settings: Any) -> dict[str, Any]:
    values = {each.name: getattr(settings, each.name) for each in fields(settings)}
    return {
        key: value for key, value in values.items() if value is not None and (value != {} or key == "spells")
    }


@dataclass(frozen=True)
class Equation:
    """One hazard.

    Attributes:
        event: The column of event counts.
        formula: The covariates, in formulaic's language. It may add random terms, such as `(1 + x | id)` and
            `(1 | area)`, and another equation's linear predictor as `hazard(name)`.
        at_risk: A condition that picks this equation's rows; by default all.
        process: A single-process model correlates effects only within a process.
        link: "logit" or "cloglog".
        random_effect: Whether each subject has an effect in this equation.
        label: Its name in tables.
        priors: Normal priors for single terms, such as {"pregnant": {"mean": 0, "sd": 1}}.
        effect_sd: Replaces `Priors.effect_sd` for this equation.
        kappa: How fast scaled priors widen with the variance of its effect. By default the records decide.
    """

    event: str
    formula: str
    _: KW_ONLY
    at_risk: str | None = None
    process: str | None = None
    link: str = "logit"
    random_effect: bool = True
    label: str | None = None
    priors: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    effect_sd: float | None = None
    kappa: float | None = None

    def parsed(self, name: str) -> ParsedFormula:
        """Parse the formula.

        Args:
            name: The equation's name, for messages.

        Returns:
            The parsed formula.
        """
        return parse_formula(self.formula, f"Equation '{name}', formula")

    def condition(self, name: str) -> Expression | None:
        """Parse `at_risk`.

        Args:
            name: The equation's name, for messages.

        Returns:
            The condition, or None if every row is at risk.
        """
        return None if self.at_risk is None else Expression(self.at_risk, f"Equation '{name}', at_risk")

    def check(self, name: str) -> None:
        """Raise a `ModelError` if the name or the settings are malformed.

        Args:
            name: The equation's name, for messages.
        """
        where = f"Equation '{name}'"
        checked(given_settings(self), where, ModelError, EQUATION_NEEDS, EQUATION_MAY)
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name):
            raise ModelError(f"{where}: a name may hold only letters, digits, _ and -. Use `label` for more.")
        one_of(self.link, f"{name}.link", tuple(FAMILIES), ModelError)
        self.parsed(name)
        self.condition(name)
        scales = [1.0 if self.effect_sd is None else self.effect_sd]
        for term, prior in self.priors.items():
            scales.append(
                checked(prior, f"{where}, prior of '{term}'", ModelError, {"sd": float}, {"mean": float})[
                    "sd"
                ]
            )
        if min(scales) <= 0:
            raise ModelError(f"{where}: the sd of a prior must be above 0.")
        if self.kappa is not None and self.kappa < 0:
            raise ModelError(f"{where}: `kappa` must be 0 or more, not {self.kappa}.")
