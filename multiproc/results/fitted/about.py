"""What a fit says of itself: how it was made, from what, and whether it can be trusted."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from platform import python_version
from typing import Any

import pandas as pd

from multiproc.inference.checks import Checks
from multiproc.inference.methods import method_named
from multiproc.model.checks.cautions import Caution
from multiproc.model.specification.spec import ModelSpec
from multiproc.records.provenance import origin_of
from multiproc.results.predictions.ties import Tie
from multiproc.version import __version__

_LIBRARIES = ("pymc", "arviz", "arviz-stats", "formulaic", "llvmlite", "numpy", "pandas")
_UNITS = ("day", "week", "month", "quarter", "year")


@dataclass(frozen=True)
class DataUsed:
    subjects: int
    records: int
    fingerprint: str
    origin: dict[str, Any]  # how the records were made, as they themselves say
    degrees: int | None = None  # of freedom, of the survey design
    imputations: int = 1
    excluded: int = 0  # records outside the model's subset, or with a weight of 0
    unused_weight: str | None = None  # a column that looks like survey weights, in an unweighted fit
    unit: str | None = None  # of exposure, such as "month", if the records leave no doubt
    weights: float | None = None  # a sum by which to know them again; None in formats 1 to 4
    areas: int = 0  # of a third level
    late_entrants: int = 0  # the subjects whose effects are conditioned on lasting until entry

    def has_weights(self, other: float | None) -> bool:
        """Whether this is the `weight_mark` of its weights, as far as is known."""
        return self.weights is None or other is None or math.isclose(self.weights, other, abs_tol=1e-6)


@dataclass(frozen=True)
class About:
    """The fields' names are keys of the saved fit.

    Attributes:
        failures: Why the fit cannot be trusted, each with what to do; empty if it can.
        cautions: What to bear in mind even so.
        typical: The typical value of each column that the model reads.
        profiles: By equation, those of the typical subject in its own rows; not in formats 1 and 2.
        longest: By equation, the longest `t` that several subjects reached.
        columns: A digest of each coefficient's column.
        sizes: Of what each random term multiplies; empty if all are 1.
        priors: The priors in a few sentences; empty if there are none, and in formats 1 to 3.
        caveat: What is wrong with functions of its draws, if an earlier release made them badly.
        counting: By equation and column of numbers, where its values begin and the step between them.
        ties: The columns that are computed from others.
        with_blanks: The columns that are blank in rows where the formulas do not need them.
    """

    method: str
    seed: int
    seconds: float
    checks: Checks
    failures: list[str]
    cautions: list[Caution]
    data: DataUsed
    typical: dict[str, Any]
    longest: dict[str, float]
    columns: list[str]
    versions: dict[str, str]
    sizes: list[float] = field(default_factory=list)
    profiles: dict[str, dict[str, Any]] = field(default_factory=dict)
    priors: str = ""
    caveat: str = ""
    counting: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    ties: list[Tie] = field(default_factory=list)
    with_blanks: list[str] = field(default_factory=list)

    def to_json(self) -> str:
        plain = asdict(self)
        plain["checks"] = {name: value for name, value in plain["checks"].items() if value is not None}
        return json.dumps(plain)

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> "About":
        """Undo `to_json`, once the text has been parsed."""
        typed = {
            "checks": method_named(plain["method"]).checks(**plain["checks"]),
            "data": DataUsed(**plain["data"]),
            "ties": [Tie(*each) for each in plain.get("ties", [])],
            "cautions": [
                Caution(each["text"], tuple(each["equations"]), each["covariance"])
                for each in plain["cautions"]
            ],
        }
        return cls(**{**plain, **typed})


def exposure_unit(spec: ModelSpec, records: pd.DataFrame) -> str | None:
    """What the exposure's name says. Records made from spells call it `months`, whatever it counts."""
    from_spells = "outcomes" in origin_of(records) or (
        "first_month" in records and "age_in_months" not in records
    )
    unit = str(spec.exposure).lower().removesuffix("s")
    return unit if unit in _UNITS and not from_spells else None


def versions() -> dict[str, str]:
    return {"multiproc": __version__, "python": python_version()} | {
        name: version(name) for name in _LIBRARIES
    }
