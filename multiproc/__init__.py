"""Bayesian multilevel multiprocess event-history models.

The names in `__all__` are the public interface. Each loads on first use, so importing the package is quick.
"""

from importlib import import_module
from typing import Any

from multiproc.errors import DataError, FitError, ModelError, MultiprocError, MultiprocWarning
from multiproc.version import __version__

_HOMES = {
    "Histories": "histories.reading",
    "read_histories": "histories.reading",
    "expand": "records.partnerships",
    "expand_spells": "records.spells",
    "Model": "api.model",
    "Equation": "model.spec",
    "Priors": "model.spec",
    "Variable": "model.variables",
    "Fit": "api.fit",
    "load_fit": "api.loading",
    "compare": "api.comparison",
    "Comparison": "api.comparison",
    "Curves": "render.curves",
    "Table": "render.table",
    "Parameters": "model.parameters",
    "steele2005_parameters": "simulator.published",
    "episodes": "lifetable.durations",
    "incidence": "lifetable.aalen_johansen",
    "life_table": "lifetable.from_durations",
    "life_table_from_aggregates": "lifetable.from_aggregates",
    "PhaseType": "phasetype.distribution",
    "fit_phasetype": "phasetype.fitting",
    "project": "projection.projecting",
    "run_study": "study.running",
    "simulate": "simulator.cohort",
}
__all__ = [
    "DataError",
    "FitError",
    "ModelError",
    "MultiprocError",
    "MultiprocWarning",
    "__version__",
    "plots",
]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("multiproc.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'multiproc' has no attribute '{name}'")
    return getattr(import_module(f"multiproc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
