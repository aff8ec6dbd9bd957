"""A study file: what to simulate, and how to analyse it."""

import hashlib
import json
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from multiproc.api.loading import load_fit
from multiproc.api.model import Model
from multiproc.errors import ModelError
from multiproc.files.atomic import PathLike
from multiproc.files.settings import Kind, checked, one_of, read_toml, whole_number
from multiproc.files.source import Source
from multiproc.inference.methods import method_named
from multiproc.model.design import build_design
from multiproc.model.parameters import Parameters
from multiproc.model.priors.resolved import ResolvedPriors, resolve_priors
from multiproc.model.specification.spec import BUILT_IN
from multiproc.records.partnerships import expand
from multiproc.records.spells import SCHEMES
from multiproc.simulator.partnerships.cohort import PAPER_WOMEN, simulate
from multiproc.simulator.partnerships.published import WIDTH, steele2005_parameters

_STUDY: dict[str, Kind] = {"seed": int, "scenarios": dict, "analyses": dict, "plot": list}
_SCENARIO: dict[str, Kind] = {
    "women": int,
    "fit": str,
    "prior": str,
    "coefficients": dict,
    "covariance": list,
}
_ANALYSIS: dict[str, Kind] = {
    "model": str,
    "method": str,
    "single_process": bool,
    "priors": dict,
    "width": int,
    "scheme": str,
}


@dataclass(frozen=True)
class Scenario:
    """A population. With `priors`, each replication draws its true values from them."""

    women: int
    parameters: Parameters
    priors: ResolvedPriors | None


@dataclass(frozen=True)
class Analysis:
    model: Model
    method: str
    width: int
    scheme: str


@dataclass(frozen=True)
class Plan:
    replications: int
    seed: int
    scenarios: dict[str, Scenario]
    analyses: dict[str, Analysis]
    plot: list[str]

    def fingerprint(self) -> str:
        """A digest of all that decides a replication's result, so that a study resumes only as itself."""
        scenarios = [
            (
                name,
                s.women,
                s.parameters.model.to_dict(),
                s.parameters.coefficients.tolist(),
                s.parameters.covariance.to_numpy().tolist(),
                s.priors is None,
            )
            for name, s in self.scenarios.items()
        ]
        analyses = [
            (name, a.model.to_dict(), a.method, a.width, a.scheme) for name, a in self.analyses.items()
        ]
        return hashlib.sha256(json.dumps([self.seed, scenarios, analyses]).encode()).hexdigest()


def _model(name: str, folder: Path) -> Model:
    return Model.load(name if name in BUILT_IN else folder / name)


def _from_priors(model: Model) -> tuple[Parameters, ResolvedPriors]:
    """The model's columns and priors, which must not depend on the data."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design = build_design(model, Source.of(expand(simulate(2000, seed=0)), "the simulated records"))
    for equation in design.equations:
        own = {key.replace(" ", "") for key in model.equations[equation.name].priors}
        for term, binary in zip(equation.basis.columns, equation.binary, strict=True):
            if (term == "Intercept" or not binary) and term.replace(" ", "") not in own:
                raise ModelError(
                    f"Equation '{equation.name}', term '{term}': its default prior depends on the data, so "
                    "no truth can be drawn from it. Give it a prior of its own."
                )
    priors, bases = resolve_priors(design), {each.name: each.basis for each in design.equations}
    return Parameters._of(model, bases, priors.mean, np.diag(priors.effect_sd**2), WIDTH), priors


def _scenario(name: str, table: Any, folder: Path) -> Scenario:
    settings = checked(table, f"Scenario '{name}'", ModelError, None, _SCENARIO)
    women = whole_number(settings.get("women", PAPER_WOMEN), "women", 1, ModelError)
    if "prior" in settings:
        if set(settings) - {"prior", "women"}:
            raise ModelError(f"Scenario '{name}' draws its values from `prior`, so it can set only `women`.")
        return Scenario(women, *_from_priors(_model(settings["prior"], folder)))
    parameters = (
        load_fit(folder / settings["fit"]).parameters() if "fit" in settings else steele2005_parameters()
    )
    parameters = parameters.with_coefficients(settings.get("coefficients", {}))
    return Scenario(
        women, parameters.with_covariance(settings.get("covariance", parameters.covariance)), None
    )


def _analysis(name: str, table: Any, folder: Path) -> Analysis:
    settings = {"model": "steele2005", "method": "ml", "width": WIDTH, "scheme": "exact"}
    settings |= checked(table, f"Analysis '{name}'", ModelError, None, _ANALYSIS)
    method_named(str(settings["method"]), ModelError)
    one_of(settings["scheme"], "scheme", SCHEMES, ModelError)
    model = _model(str(settings["model"]), folder)
    if "priors" in settings:
        model = Model.from_dict(model.to_dict() | {"priors": settings["priors"]})
    return Analysis(
        model.single_process() if settings.get("single_process") else model,
        str(settings["method"]),
        whole_number(settings["width"], "width", 1, ModelError),
        str(settings["scheme"]),
    )


def read_plan(path: PathLike, replications: int | None = None) -> Plan:
    """Read a study file. Files that it names are found from its own folder."""
    table, folder = read_toml(path, ModelError), Path(path).parent
    try:
        settings = checked(table, "The study", ModelError, {"replications": int}, _STUDY)
        scenarios, analyses = (
            settings.get("scenarios") or {"paper": {}},
            settings.get("analyses") or {"fit": {}},
        )
        for name in [*scenarios, *analyses]:
            if not re.fullmatch(r"\w[\w .=+-]*", name):
                raise ModelError(f"The name '{name}' may hold only letters, digits, spaces and . = + - _")
        plan = Plan(
            whole_number(
                settings["replications"] if replications is None else replications,
                "replications",
                1,
                ModelError,
            ),
            whole_number(settings.get("seed", 1), "seed", 0, ModelError),
            {name: _scenario(name, each, folder) for name, each in scenarios.items()},
            {name: _analysis(name, each, folder) for name, each in analyses.items()},
            [str(each) for each in settings.get("plot", [])],
        )
        known = [
            f"{equation}: {term}"
            for each in plan.scenarios.values()
            for equation, term in each.parameters.coefficients.index
        ]
        for each in plan.plot:
            one_of(each, "plot", known, ModelError)
        return plan
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
