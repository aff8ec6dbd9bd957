"""What a fit says of itself: how it was made, from what, and whether it can be trusted."""

import json
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from platform import python_version
from typing import Any

from multiproc.inference.checks import Checks, MaximumChecks, SamplerChecks
from multiproc.version import __version__

_LIBRARIES = ("pymc", "nutpie", "arviz", "formulaic", "numba", "llvmlite", "numpy", "pandas")
_CHECKS: dict[str, type[Checks]] = {"nuts": SamplerChecks, "ml": MaximumChecks}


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


@dataclass(frozen=True)
class About:
    """The fields' names are keys of the saved fit.

    Attributes:
        failures: Why the fit cannot be trusted, each with what to do; empty if it can.
        cautions: What to bear in mind even so.
        typical: The typical value of each column that the model reads.
        longest: By equation, the longest `t` that several subjects reached.
        columns: A digest of each coefficient's column.
        sizes: Of what each random term multiplies; empty if all are 1.
    """

    method: str
    seed: int
    seconds: float
    checks: Checks
    failures: list[str]
    cautions: list[str]
    data: DataUsed
    typical: dict[str, Any]
    longest: dict[str, float]
    columns: list[str]
    versions: dict[str, str]
    sizes: list[float] = field(default_factory=list)

    def to_json(self) -> str:
        plain = asdict(self)
        plain["checks"] = {name: value for name, value in plain["checks"].items() if value is not None}
        return json.dumps(plain)

    @classmethod
    def from_json(cls, text: str) -> "About":
        plain = json.loads(text)
        typed = {"checks": _CHECKS[plain["method"]](**plain["checks"]), "data": DataUsed(**plain["data"])}
        return cls(**plain | typed)


def versions() -> dict[str, str]:
    return {"multiproc": __version__, "python": python_version()} | {
        name: version(name) for name in _LIBRARIES
    }
