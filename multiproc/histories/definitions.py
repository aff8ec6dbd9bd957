"""What the covariates of a family history mean. The expander and the simulator both use these."""

from typing import Any

import numpy as np

GESTATION = 9
PRESCHOOL_MONTHS = 60
LEAST_BIRTH_GAP = 7  # months, but for twins
YOUNGEST = 12 * 12  # the age in months below which a union or a birth is an oddity
SMALL_OVERLAP = 12  # the most months of overlap between two unions that "impute" repairs
NO_UNION = -1  # the father of a child who never lived with the mother
NEVER = 10**6  # a month later than any other

CHILD_COUNTS = (
    "preschool_current",
    "older_current",
    "preschool_previous",
    "older_previous",
    "children_noncoresident",
)


def is_pregnant(month: np.ndarray | int, conception: np.ndarray, birth: np.ndarray) -> np.ndarray:
    """Whether she is pregnant as the month starts: after the month of conception, through the birth."""
    return (month > conception) & (month <= birth)


def child_counts(
    month: np.ndarray | int, birth: np.ndarray, gone: np.ndarray, father: np.ndarray, union: np.ndarray
) -> dict[str, np.ndarray]:
    """For each child, which count it belongs to as `month` starts, seen from the union `union`.

    Unions are numbered in order of time. A father whom she will only live with later is, so far,
    not co-resident.
    """
    at_home = (month > birth) & (month <= gone)
    preschool = at_home & (month <= birth + PRESCHOOL_MONTHS)
    older = at_home & ~preschool
    current = father == union
    previous = (father != NO_UNION) & (father < union)
    members = (
        preschool & current,
        older & current,
        preschool & previous,
        older & previous,
        at_home & ~current & ~previous,
    )
    return dict(zip(CHILD_COUNTS, members, strict=True))


def turning_points(conception: np.ndarray, birth: np.ndarray, gone: np.ndarray) -> np.ndarray:
    """The months, a row for each child, in which `is_pregnant` or `child_counts` can change."""
    return np.stack([conception, birth, birth + PRESCHOOL_MONTHS, gone], axis=-1) + 1


def father_of(at_conception: np.ndarray, at_birth: np.ndarray) -> np.ndarray:
    """The father's union: her partner at conception, else her partner at the birth, else none."""
    return np.where(at_conception != NO_UNION, at_conception, at_birth)


def completed_years(month: np.ndarray | int, birth: np.ndarray) -> np.ndarray:
    return (month - birth) // 12


def calendar_year(month: Any) -> Any:
    """The year of a century month, or of each in an array."""
    return 1900 + (month - 1) // 12
