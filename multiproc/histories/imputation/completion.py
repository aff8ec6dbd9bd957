"""Completed copies of the reported tables."""

from dataclasses import replace

import numpy as np


class Imputer:
    def __init__(self, parsed, seed, covariates):
        self.parsed, self.seed, self.covariates, self.repaired, self.cautions = parsed, seed, (), {}, ()

    def complete(self, number):
        u = self.parsed.unions.copy()
        latest = u.sort_values("start").groupby("woman")["start"].shift(-1).sort_index()
        latest = latest.fillna(u["woman"].map(self.parsed.women["interview"]))
        first = np.fmax(u["start"], u["marriage"])
        rows = u["end"].isna() & (u["end_reason"] != "ongoing") & (first <= latest)
        rng = np.random.default_rng([self.seed, number])
        u.loc[rows, "end"] = rng.integers(first[rows], latest[rows] + 1)
        return replace(self.parsed, unions=u), {"end": int(rows.sum())} if rows.any() else {}
