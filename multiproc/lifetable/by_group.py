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
    """Its frames have the column `group`. The groups share their intervals, but some may begin later or end
    earlier.

    Attributes:
        groups: Each group's own table.
        rates: By group, interval and cause; NaN outside a group's table.
    """

    def __init__(self, groups: Mapping[str, LifeTable]) -> None:
        self.groups = dict(groups)
        self.edges = np.unique(np.concatenate([each.edges for each in groups.values()]))
        self.causes = next(iter(groups.values())).causes
        self.rates = np.full((len(groups), len(self.edges) - 1, len(self.causes)), np.nan)
        for rates, each in zip(self.rates, groups.values(), strict=True):
            own = (self.edges[:-1] >= each.edges[0]) & (self.edges[1:] <= each.edges[-1])
            rates[own] = each.rates[np.searchsorted(each.edges[1:], self.edges[1:][own])]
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

    def expectation(self, tail: str | Mapping[str, float] = "constant") -> Table:
        return _stacked({name: each.expectation(tail) for name, each in self.groups.items()})

    def without(self, cause: str) -> LifeTable:
        return GroupedLifeTable({name: each.without(cause) for name, each in self.groups.items()})
