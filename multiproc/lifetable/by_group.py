"""A life table for each of several groups."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from multiproc.lifetable.decrements import LifeTable
from multiproc.render.table import Table


def _stacked(tables: Mapping[str, Table]) -> Table:
    return Table(
        pd.concat([each._frame.assign(group=name) for name, each in tables.items()], ignore_index=True),
        [replace(p, title=f"{p.title}: {name}") for name, each in tables.items() for p in each._panels],
    )


class GroupedLifeTable(LifeTable):
    """Its frames have the column `group`. The groups share their intervals, but some may end earlier.

    Attributes:
        groups: Each group's own table.
        rates: By group, interval and cause; NaN after a group's table ends.
    """

    def __init__(self, groups: Mapping[str, LifeTable]) -> None:
        self.groups = dict(groups)
        longest = max(groups.values(), key=lambda each: len(each.edges))
        self.edges, self.causes = longest.edges, longest.causes
        self.rates = np.full((len(groups), *longest.rates.shape), np.nan)
        for rates, each in zip(self.rates, groups.values(), strict=True):
            rates[: len(each.rates)] = each.rates
        whole = _stacked(groups)
        Table.__init__(self, whole._frame, whole._panels)

    def _print_with(self, tail: str) -> None:
        for each in self.groups.values():
            each._print_with(tail)
        self._panels = _stacked(self.groups)._panels

    def eventual(self, tail: str | Mapping[str, float] = "constant") -> Table:
        return _stacked({name: each.eventual(tail) for name, each in self.groups.items()})

    def quantiles(
        self, shares: Sequence[float] = (0.25, 0.5, 0.75), tail: str | Mapping[str, float] = "constant"
    ) -> Table:
        return _stacked({name: each.quantiles(shares, tail) for name, each in self.groups.items()})

    def single_decrement(self, cause: str) -> LifeTable:
        return GroupedLifeTable({name: each.single_decrement(cause) for name, each in self.groups.items()})
