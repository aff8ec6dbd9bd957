"""The display formats by which Stata, SPSS and SAS mark a number as a date.

A format's family fixes the unit and the epoch. Its width and details only say how the date is shown.
"""

import datetime
import math
import re
from dataclasses import dataclass

_STATA = re.compile(r"%-?(?:t([cCdwmqhyb])|([dwmqhy]))(.*)")
_STATA_UNITS = {"c": "milliseconds", "d": "days", "w": "weeks", "m": "months"}
_STATA_NO_MONTH = {"q": "quarters", "h": "half-years", "y": "years", "b": "business days"}
_PARTS_OF_A_YEAR = {"quarters": ("q", 4), "half-years": ("h", 2)}
_CLOCK = re.compile(r"[DM]?TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(IS|[BE])8601(TM|TZ|LZ)|NLTIM(E|AP)")
_SPSS = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR")
_SAS_LANGUAGE = "(EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)DF"
_SAS_SECONDS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(IS|[BE])8601(DT|DN|DZ|DX|LX)|NLDATM[A-Z]*"
    rf"|{_SAS_LANGUAGE}DT"
)
_SAS_DAYS = re.compile(
    r"(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY"
    r"|QTRR?|WEEKDAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|(IS|[BE])8601DA|NLDATE[A-Z]*"
    rf"|NENGO|MINGUO|HDATE|HEBDATE|PDJUL[GI]|{_SAS_LANGUAGE}(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_FIRST_YEAR, _LAST_YEAR = 1_600, 2_200  # a small code in an SPSS date falls in 1582


@dataclass(frozen=True)
class DateFormat:
    """Numbers that count `unit`s from `epoch`; with no epoch, a length of time."""

    unit: str
    epoch: datetime.datetime | None = datetime.datetime(1960, 1, 1)

    @property
    def gives_month(self) -> bool:
        return self.unit not in _STATA_NO_MONTH.values()

    @property
    def gives_span(self) -> bool:
        return self.unit in (*_PARTS_OF_A_YEAR, "years")

    def span(self, number: float) -> str:
        """A year, half-year or quarter of Stata's, written as a partial date."""
        if self.unit == "years":
            return f"{math.floor(number)}-??"
        letter, parts = _PARTS_OF_A_YEAR[self.unit]
        years, part = divmod(math.floor(number), parts)
        return f"{1960 + years} {letter}{part + 1}"

    def read(self, number: float) -> datetime.date | datetime.timedelta | None:
        """The date, or None if the number is too far out to be one."""
        try:
            if self.epoch is None:
                return datetime.timedelta(**{self.unit: number})
            if self.unit == "months":
                years, month = divmod(math.floor(number), 12)
                moment = datetime.datetime(self.epoch.year + years, month + 1, 1)
            elif self.unit == "weeks":  # each of Stata's years has 52, counted from 1 January
                years, week = divmod(math.floor(number), 52)
                moment = datetime.datetime(self.epoch.year + years, 1, 1) + datetime.timedelta(weeks=week)
            else:
                moment = self.epoch + datetime.timedelta(**{self.unit: number})
        except (OverflowError, ValueError):
            return None
        if not _FIRST_YEAR <= moment.year <= _LAST_YEAR:
            return None
        return moment if moment.time() != datetime.time() else moment.date()


def _stata(shown_as: str) -> DateFormat | None:
    found = _STATA.fullmatch(shown_as)
    if not found:
        return None
    family, details = (found[1] or found[2]).lower(), found[3].lower()
    if family == "c" and details.startswith("hh") and "yy" not in details:
        return DateFormat("milliseconds", None)
    return DateFormat((_STATA_UNITS | _STATA_NO_MONTH)[family])


def date_format(program: str, shown_as: str) -> DateFormat | None:
    """What a format of "stata", "spss" or "sas" says of its numbers; None if they are plain numbers."""
    if program == "stata":
        return _stata(shown_as)
    family = re.sub(r"\d*\.?\d*$", "", shown_as.strip().upper())
    if _CLOCK.fullmatch(family):
        return DateFormat("seconds", None)
    if program == "spss":
        return DateFormat("seconds", datetime.datetime(1582, 10, 14)) if _SPSS.fullmatch(family) else None
    if _SAS_SECONDS.fullmatch(family):
        return DateFormat("seconds")
    return DateFormat("days") if _SAS_DAYS.fullmatch(family) else None
