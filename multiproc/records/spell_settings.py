"""The [spells] table of a model file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from multiproc.errors import MultiprocError
from multiproc.files.dates.months import DATE_KEYS, DateSettings
from multiproc.files.settings import Kind, checked, one_of, whole_number
from multiproc.records.periods import Calendar, Periods

INTERVALS = ("inclusive", "start_stop")
CLOCKS = ("time", "subject", "spell")
CONDITIONAL, IGNORE = "conditional", "ignore"
LATE_ENTRY = (CONDITIONAL, IGNORE)
_KEYS: dict[str, Kind] = {
    **dict.fromkeys(("start", "end", "duration", "entry", "outcome", "state", "process"), str),
    **dict.fromkeys(("scheme", "intervals", "clock", "late_entry"), str),
    **dict.fromkeys(("width", "period", "censor_after"), int),
    "censored": (str, int, bool, list),
    "calendar": (str, list),
    "plain_times": bool,
    "codes": dict,
    "dates": dict,
}


@dataclass(frozen=True)
class SpellSettings:
    """How a table of spells is read; docs/spells.md describes each setting."""

    start: str = "start"
    end: str = "end"
    duration: str | None = None
    entry: str | None = None
    outcome: str = "outcome"
    state: str = "state"
    process: str | None = None
    codes: Mapping[str, str] = field(default_factory=dict)
    width: int = 6
    scheme: str = "exact"
    period: int = 1
    censor_after: int | None = None
    dates: DateSettings = field(default_factory=DateSettings)
    censored: str | int | Sequence[str | int] | None = None
    intervals: str = "inclusive"
    clock: str | None = None
    calendar: Calendar = None
    plain_times: bool = False
    late_entry: str | None = None

    @classmethod
    def of(cls, table: Mapping[str, Any], error: type[MultiprocError]) -> "SpellSettings":
        settings = checked(table, "[spells]", error, None, _KEYS)
        for key in (key for key, kind in _KEYS.items() if kind is int and key in settings):
            whole_number(settings[key], f"spells.{key}", 1, error)
        checked(
            settings.get("codes", {}), "[spells.codes]", error, dict.fromkeys(settings.get("codes", {}), str)
        )
        settings["dates"] = DateSettings(
            **checked(settings.get("dates", {}), "[spells.dates]", error, None, DATE_KEYS)
        )
        how = cls(**{each.name: settings[each.name] for each in fields(cls) if each.name in settings})
        one_of(how.intervals, "spells.intervals", INTERVALS, error)
        one_of(settings.get("clock", CLOCKS[0]), "spells.clock", CLOCKS, error)
        one_of(settings.get("late_entry", IGNORE), "spells.late_entry", LATE_ENTRY, error)
        Periods.of(how.calendar, error)
        if "period" in settings and not how.duration:
            raise error("[spells]: `period` needs `duration`. With dates, use `width` to group the months.")
        if how.duration and (how.start_stop or how.calendar):
            key = "intervals" if how.start_stop else "calendar"
            raise error(f"[spells]: `{key}` needs a start and an end. Name them in place of `duration`.")
        if how.clock and not how.start_stop:
            raise error(
                '[spells]: `clock` needs intervals = "start_stop". Otherwise each row starts its own.'
            )
        if how.plain_times and how.dates.numbers:
            raise error("[spells]: `plain_times` and `dates.numbers` contradict each other. Keep one.")
        return how

    @property
    def start_stop(self) -> bool:
        return self.intervals == "start_stop"

    @property
    def conditions_on_entry(self) -> bool:
        """Whether late entrants are taken to have been selected by lasting. With an `entry`, they are."""
        return self.late_entry == CONDITIONAL or (self.late_entry is None and self.entry is not None)
