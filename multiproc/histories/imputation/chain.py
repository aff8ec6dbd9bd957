"""A woman's union dates as one chain in order of time, in which each date is narrowed by the others."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from multiproc.histories.definitions import NEVER, SMALL_OVERLAP, YOUNGEST
from multiproc.histories.parsing import Parsed, bounds, settled

DATES = ("start", "marriage", "end")
START, WEDDING, END = range(3)


def _reported(parsed: Parsed) -> tuple[np.ndarray, np.ndarray]:
    """Each union's three intervals within her life. NaN is a date that does not exist or cannot be used."""
    unions = parsed.unions
    born, interview = (each[:, None] for each in parsed.life(unions))
    earliest, latest = np.stack([bounds(unions, name) for name in DATES], axis=-1)
    ongoing = (unions["end_reason"] == "ongoing").to_numpy()
    wed = (unions["married"] == 1) & ~unions["wedding_unknown"] | unions["divorced"] & (
        unions["married"] != 0
    )
    unknown = np.isnan(earliest) & np.column_stack([np.ones(len(unions), bool), wed, ~ongoing])
    earliest = np.where(unknown, born, np.maximum(earliest, born))
    latest = np.where(unknown, interview, np.minimum(latest, interview))
    unusable = ~(earliest <= latest)
    earliest[unusable], latest[unusable] = np.nan, np.nan
    # An ongoing union closes the chain: nothing fits after it.
    earliest[ongoing, END], latest[ongoing, END] = interview[ongoing, 0] + 1, interview[ongoing, 0]
    return earliest, latest


def repair_overlaps(parsed: Parsed) -> tuple[Parsed, int]:
    """End a union in the month in which the next began, if it is reported to have ended a little later."""
    unions = parsed.unions
    earliest, latest = _reported(parsed)
    began = pd.Series(latest[:, START]).where(unions["start_latest"].notna())
    ordered = pd.DataFrame({"began": began, "end": earliest[:, END]}).dropna(subset="began")
    ordered = ordered.sort_values(["began", "end"])["began"]
    following = ordered.groupby(unions["woman"]).shift(-1).reindex(unions.index).to_numpy()
    overlap = earliest[:, END] - following
    small = (overlap > 0) & (overlap <= SMALL_OVERLAP) & (unions["end_reason"] != "ongoing").to_numpy()
    small &= (began.to_numpy() < following) & ~(earliest[:, WEDDING] > following)
    return replace(parsed, unions=settled(unions, "end", small, following[small])), int(small.sum())


def _anchors(parsed: Parsed, reach: np.ndarray, begun: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A month in each union, by which her unions can be sorted.

    A union began by `begun` and lasted to `reach` at least. If any order of her unions fits, that of the
    midpoints does. A union that is tied to no month gets one outside the others, at an age at which unions
    begin.
    """
    woman, (born, _) = parsed.unions["woman"].to_numpy(), parsed.life(parsed.unions)
    anchors = (reach + begun) / 2
    ages = (parsed.unions["start_earliest"].to_numpy() - born) // 12
    common = np.bincount(ages[(ages >= 0) & (ages <= 120)].astype(int), minlength=121) + 1e-3
    common[: YOUNGEST // 12] = 1e-9
    order = np.argsort(woman, kind="stable")
    for row in np.flatnonzero((reach < begun) & pd.Series(woman).duplicated(keep=False).to_numpy()):
        hers = order[slice(*np.searchsorted(woman, [woman[row], woman[row] + 1], sorter=order))]
        months = np.arange(reach[row], begun[row] + 1)
        free = ~((months[:, None] > begun[hers]) & (months[:, None] < reach[hers])).any(axis=1)
        chances = np.cumsum(common[((months - born[row]) // 12).astype(int)] * free)
        if chances[-1]:
            anchors[row] = months[np.searchsorted(chances, rng.random() * chances[-1], side="right")]
    return anchors


def _order(parsed: Parsed, earliest: np.ndarray, latest: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Her own numbers order her unions where the dates allow it."""
    woman = parsed.unions["woman"].to_numpy()
    reach, begun = np.fmax.reduce(earliest, axis=1), np.fmin.reduce(latest, axis=1)
    key = _anchors(parsed, reach, begun, rng)
    numbers = pd.to_numeric(parsed.unions["union"], errors="coerce").to_numpy(float)
    if not np.isnan(numbers).all():
        by = np.lexsort([numbers, woman])
        before = pd.Series(reach[by]).groupby(woman[by]).cummax().groupby(woman[by]).shift().to_numpy()
        key = np.where(np.isin(woman, woman[by][(before > begun[by]) | np.isnan(numbers[by])]), key, numbers)
    return np.lexsort([np.fmax.reduce(latest, axis=1), reach, key, woman])


@dataclass(frozen=True)
class Chain:
    """One entry for each date, by woman and time. `row` is its union's, and `kind` a position in DATES."""

    woman: np.ndarray
    row: np.ndarray
    kind: np.ndarray
    earliest: np.ndarray  # as narrowed
    latest: np.ndarray
    width: np.ndarray  # the months between its bounds as reported: 0 for a known date, NEVER for none
    to_draw: np.ndarray
    direct: np.ndarray  # a start and a wedding with the same partial date, which are one event
    month: np.ndarray  # the known dates and the current draws; else NaN

    @classmethod
    def of(cls, parsed: Parsed, rng: np.random.Generator) -> "Chain":
        unions = parsed.unions
        low, high = _reported(parsed)
        order = _order(parsed, low, high, rng)
        place, kind = np.nonzero(np.isfinite(high[order]))
        row = order[place]
        woman, low, high = unions["woman"].to_numpy()[row], low[row, kind], high[row, kind]
        reported = np.stack([bounds(unions, name) for name in DATES], axis=-1)
        width = np.where(low > high, 0, np.nan_to_num((reported[1] - reported[0])[row, kind], nan=NEVER))

        apart = woman * 2.0 * NEVER  # so that a running extreme does not pass from one woman to the next
        latest = np.minimum.accumulate((high + apart)[::-1])[::-1] - apart
        adult = np.minimum(parsed.life(unions)[0][row] + YOUNGEST, latest)
        earliest = np.maximum.accumulate(np.where(width == NEVER, adult, low) + apart) - apart

        # With neither an end nor a reason, only a later union shows that this one ended.
        last = np.diff(woman, append=-1) != 0
        may_last = last & (kind == END) & (width == NEVER) & unions["reason_blank"].to_numpy()[row]
        to_draw = (width > 0) & (earliest <= latest) & ~may_last
        same = (reported[..., START] == reported[..., WEDDING]).all(axis=0)
        direct = same[row] & (kind != END) & to_draw
        return cls(woman, row, kind, earliest, latest, width, to_draw, direct, np.where(width, np.nan, high))

    def beside(self, values: np.ndarray, at: np.ndarray, step: int, otherwise: float = np.nan) -> np.ndarray:
        """The values of the entries `step` on from these, if they are the same woman's."""
        other = np.clip(at + step, 0, len(values) - 1)
        return np.where(
            (other == at + step) & (self.woman[other] == self.woman[at]), values[other], otherwise
        )

    def window(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The months that the current dates leave open."""
        return (
            np.fmax(self.earliest[at], self.beside(self.month, at, -1)),
            np.fmin(self.latest[at], self.beside(self.month, at, 1)),
        )

    def fill(self, rng: np.random.Generator) -> None:
        """Give every date that can be drawn a first value, in order of time."""
        waiting = self.to_draw.copy()
        while len(at := np.flatnonzero(waiting)):
            at = at[self.beside(waiting, at, -1, 0) == 0]
            first, last = self.window(at)
            tied = self.direct[at] & (self.kind[at] == WEDDING)
            self.month[at] = np.where(tied, first, rng.integers(first, last + 1))
            waiting[at] = False
