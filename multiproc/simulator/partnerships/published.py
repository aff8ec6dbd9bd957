"""The built-in truths: the paper's estimates, and a synthetic life course that extends them."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from multiproc.errors import ModelError
from multiproc.files.settings import read_toml
from multiproc.model.basis import Basis, learn_basis, raw_columns
from multiproc.model.parameters import Parameters
from multiproc.model.specification.spec import ModelSpec

ESTIMATES = Path(__file__).with_name("steele2005_estimates.toml")
LIFE_COURSE_TRUTH = Path(__file__).with_name("life_course_truth.toml")
WIDTH = 6


@cache
def _bases(model: str) -> dict[str, Basis]:
    """The model's columns, learned from a few rows in which every category occurs."""
    spec, rows = ModelSpec.load(model), np.arange(20)
    special = {
        "age_at_start": 18 + rows,
        "age": 17 + rows,
        "t": 1 + rows,
        "social_class": np.resize(spec.variables["social_class"].categories() or [], len(rows)),
        "premarital_cohabitation": rows % 2,
        "previously_cohabited": rows // 10,
    }
    bases = {}
    for name, equation in spec.equations.items():
        needed = raw_columns(spec, equation.parsed(name).names)
        columns = {column: pd.Series(special.get(column, rows)) for column in needed}
        bases[name] = learn_basis(spec, name, columns, len(rows))[0]
    return bases


def steele2005_parameters() -> Parameters:
    """The multiprocess estimates of Steele et al.'s Tables 5 to 9.

    The digits that rounding hid are filled in, and the constant of conception in marriage is tuned;
    docs/simulation.md lists the values that differ from print.

    Returns:
        The model `steele2005` with its coefficients and covariance, to change or to give to `simulate`.

    Example:
        >>> import multiproc as mp
        >>> paper = mp.steele2005_parameters()
        >>> no_effect = paper.with_coefficients({"marriage_separation": {"pregnant": 0}})
        >>> float(no_effect.coefficients["marriage_separation", "pregnant"])
        0.0
    """
    estimates, bases = read_toml(ESTIMATES, ModelError), _bases("steele2005")
    printed = [estimates["published"][name][term] for name, basis in bases.items() for term in basis.columns]
    parameters = Parameters._of(ModelSpec.load("steele2005"), bases, printed, estimates["covariance"], WIDTH)
    return parameters.with_coefficients(estimates["tuned"])


def life_course_parameters() -> Parameters:
    """A synthetic truth for the built-in `life_course` model, with selective formation.

    Within unions, the covariates' effects and the covariance are those of `steele2005_parameters`. The
    baselines and all of single life are invented: women prone to cohabit are prone to separate.

    Returns:
        The model `life_course` with its coefficients and covariance, to change or to give to `simulate`.

    Example:
        >>> import multiproc as mp
        >>> histories = mp.simulate(100, seed=1, parameters=mp.life_course_parameters())
        >>> sorted(mp.expand(histories, life_course=True)["state"].unique())
        ['cohabitation', 'marriage', 'single']
    """
    invented, bases = read_toml(LIFE_COURSE_TRUTH, ModelError), _bases("life_course")
    paper, spec = steele2005_parameters(), ModelSpec.load("life_course")
    known = paper.coefficients.to_dict() | {
        (name, term): value for name, own in invented["coefficients"].items() for term, value in own.items()
    }
    covariance = paper.covariance.to_numpy()
    for name in spec.effects()[len(covariance) :]:
        own = invented["effects"][name]
        across = own["correlations"] * np.sqrt(own["variance"] * covariance.diagonal())
        covariance = np.block([[covariance, across[:, None]], [across, own["variance"]]])
    values = [known[name, term] for name, basis in bases.items() for term in basis.columns]
    return Parameters._of(spec, bases, values, covariance, WIDTH)
