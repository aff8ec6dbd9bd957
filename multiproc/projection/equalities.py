"""Flows that must be equal, such as the marriages of the two sexes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from multiproc.errors import DataError
from multiproc.files.settings import Kind, checked, is_kind, one_of
from multiproc.projection.inputs import DEAD, Axes, rate_axes
from multiproc.words import loose

STATUSES = ("never_married", "married", "divorced", "widowed")
FLOW_KEYS: dict[str, Kind] = {**dict.fromkeys(("sex", "origin", "destination"), (str, list)), "ages": list}
DERIVED_WIDOWHOOD = (
    "The rates give no widowhood, so each married person's death makes a widow or widower. Those are spread "
    "over the ages as if spouses were of the same age."
)


def picked_flows(table: Mapping[str, Any], axes: Axes, where: str) -> np.ndarray:
    """The transitions that a table picks. Leaving out `destination` means any but death."""
    chosen = []
    for name, labels in rate_axes(axes).items():
        wanted: Any
        if name == "age":
            span = table.get("ages", [labels[0], labels[-1]])
            whole = len(span) == 2 and all(is_kind(age, int) for age in span)
            if not whole or not labels[0] <= span[0] <= span[1] <= labels[-1]:
                raise DataError(
                    f"{where}: `ages` must be a first and a last age from {labels[0]} to {labels[-1]}."
                )
            wanted = range(span[0], span[1] + 1)
        else:
            given = table.get(name, [each for each in labels if each != DEAD])
            wanted = [loose(each) for each in np.atleast_1d(given)]
            for each in wanted:
                one_of(each, f"{where}, {name}", labels, DataError)
        chosen.append(np.isin(labels, wanted))
    return np.einsum("s,a,o,d->saod", *chosen)


def has_two_sexes(settings: Mapping[str, Any], axes: Axes) -> bool:
    """Whether the usual constraints between the sexes hold."""
    usual = set(STATUSES[1:]) <= set(axes["status"]) and len(axes["sex"]) == 2
    if "two_sex" not in settings and not usual and len(axes["sex"]) == 2 and not settings.get("equal"):
        raise DataError(
            "With statuses of your own, state the two-sex constraints under [[equal]], or set two_sex = "
            "false."
        )
    if settings.get("two_sex") and not usual:
        raise DataError(
            "`two_sex` needs two sexes, and the statuses married, divorced and widowed. Use [[equal]] "
            "instead."
        )
    return bool(settings.get("two_sex", usual))


def _between_the_sexes(first: str, second: str) -> list[dict[str, Any]]:
    events = {
        "marriages": {"destination": "married"},
        "divorces": {"origin": "married", "destination": "divorced"},
    }
    equal = [
        {"name": f"equal {name} of the sexes", "left": flow | {"sex": first}, "right": flow | {"sex": second}}
        for name, flow in events.items()
    ]
    widowings = [
        {
            "name": f"{dying} married deaths equal {left} widowings",
            "left": {"sex": dying, "origin": "married", "destination": DEAD},
            "right": {"sex": left, "origin": "married", "destination": "widowed"},
        }
        for dying, left in ((first, second), (second, first))
    ]
    return equal + widowings


def read_equalities(settings: Mapping[str, Any], axes: Axes, rates: np.ndarray) -> dict[str, np.ndarray]:
    """By name, weights on the events, whose sum must be 0. One that would wipe out a flow is refused."""
    tables = list(settings.get("equal", []))
    if has_two_sexes(settings, axes):
        tables += _between_the_sexes(*axes["sex"])
    found = {}
    for number, table in enumerate(tables, 1):
        given = checked(table, f"Constraint {number}", DataError, {"name": str, "left": dict, "right": dict})
        name = given["name"]
        if name in found:
            raise DataError(f"Two constraints are called '{name}'. Rename one.")
        left, right = (
            picked_flows(checked(given[side], name, DataError, None, FLOW_KEYS), axes, name)
            for side in ("left", "right")
        )
        if rates[left].any() != rates[right].any():
            lacking = given["right" if rates[left].any() else "left"]
            raise DataError(
                f"The constraint '{name}' could be met only by wiping out a flow, as there are no rates for "
                f"{lacking}. Give those rates; or remove the constraint, as two_sex = false does the usual "
                "ones."
            )
        found[name] = 1.0 * left - right
    return found


def derive_widowhood(rates: np.ndarray, axes: Axes) -> np.ndarray:
    """Fill in the widowhood of a sex that has none, from the other's deaths in marriage.

    `rates` may have leading axes. Returns which transitions those are.
    """
    married, widowed = (axes["status"].index(name) for name in ("married", "widowed"))
    derived = np.zeros(rates.shape[-4:], bool)
    for sex in range(2):
        spouses = rates[..., 1 - sex, :, married, -1]
        if spouses.any() and not rates[..., sex, :, married, widowed].any():
            rates[..., sex, :, married, widowed] = spouses
            derived[sex, :, married, widowed] = True
    return derived
