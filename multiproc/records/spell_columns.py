"""Settings for a table of spells whose columns do not have the standard names."""

from typing import Any

from multiproc.files.source import Source
from multiproc.words import loose

_USUAL_OUTCOMES = ("status", "event", "end_reason", "reason", "exit", "cause", "destination", "failure", "_d")
_START_STOP = (("tstart", "tstop"), ("start", "stop"), ("_t0", "_t"))  # R's survival, and Stata's stset


def guess_times(table: Source, prefer_dates: bool) -> dict[str, Any]:
    """The settings that find the times, or none if the table has no columns that look like them."""
    if table.has("start") and table.has("end") and (prefer_dates or not table.has("duration")):
        return {"start": "start", "end": "end"}
    if table.has("duration"):
        return {"duration": "duration"}
    pairs = [(start, stop) for start, stop in _START_STOP if table.has(start) and table.has(stop)]
    return {"start": pairs[0][0], "end": pairs[0][1], "intervals": "start_stop"} if pairs else {}


def likely_outcomes(table: Source) -> list[str]:
    """`outcome`; or else the columns that say "censored"; or else those with a usual name."""
    if table.has("outcome"):
        return ["outcome"]
    worded = [
        name
        for name, column in table.frame.items()
        if (column.dtype.kind == "O" or name in table.labels) and (table.codes(name) == "censored").any()
    ]
    return worded or [name for name in table.frame.columns if loose(name) in _USUAL_OUTCOMES]
