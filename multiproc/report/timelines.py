"""Chosen women's histories as they were reported, with where a policy would cut them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from multiproc.errors import DataError
from multiproc.histories.parsing import Parsed
from multiproc.histories.reading import Histories
from multiproc.render import style

_MOST = 60


def _year(month: Any) -> Any:
    return 1900 + (month - 0.5) / 12


def timelines(parsed: Parsed, histories: Histories, ids: Sequence[str]) -> Any:
    """A figure with a line for each woman. Each of her unions is a step lower, so that overlaps show."""
    from matplotlib.lines import Line2D

    if len(ids) > _MOST:
        raise DataError(f"At most {_MOST} timelines fit one picture. Choose fewer women.")
    ax, known = style.grid(1, 1, (9, 1.5 + 0.7 * len(ids)))[0, 0], parsed.women["woman_id"].astype(str)
    until = dict(zip(histories.women["woman_id"].astype(str), histories.women["observed_until"], strict=True))
    marks: dict[str, dict[str, Any]] = {
        "Cohabitation": {"color": style.COLOURS[4], "linewidth": 3},
        "Marriage": {"color": style.COLOURS[0], "linewidth": 6},
        "Separation": {"color": "black", "marker": "x", "linestyle": ""},
        "Date unknown": {"color": style.COLOURS[1], "marker": "$?$", "markersize": 10, "linestyle": ""},
        "Birth": {"color": style.COLOURS[2], "marker": "o", "linestyle": ""},
        "Last month kept": {"color": "black", "linewidth": 1, "linestyle": ":"},
    }
    labels = []
    for y, woman in enumerate(ids):
        if woman not in set(known):
            raise DataError(f"There is no woman {woman} in {parsed.sources['women'].name}. Check the id.")
        interview = parsed.women["interview"][known == woman].iloc[0]
        unions, births = (
            table[table["woman_id"].astype(str) == woman] for table in (parsed.unions, parsed.births)
        )
        for k, union in enumerate(unions.sort_values("start").itertuples()):
            level = y - 0.15 + 0.5 * k / max(len(unions), 2)
            dates = np.array(
                [union.start, union.marriage, interview if union.end_reason == "ongoing" else union.end]
            )
            start, wedding, end = _year(np.where(np.isfinite(dates), dates, np.nan))
            ax.plot(
                [start, np.fmin(wedding, end)], [level] * 2, solid_capstyle="butt", **marks["Cohabitation"]
            )
            ax.plot([wedding, end], [level] * 2, solid_capstyle="butt", **marks["Marriage"])
            ax.plot(end if union.end_reason == "separation" else np.nan, level, **marks["Separation"])
            if np.isnan(start) or np.isnan(end) or (union.married == 1 and np.isnan(wedding)):
                ax.plot(
                    np.fmin(np.fmax(start, wedding), _year(interview) if np.isnan(end) else end) + 0.3,
                    level,
                    **marks["Date unknown"],
                )
        dated = births["birth"][np.isfinite(births["birth"])]
        ax.plot(_year(dated), np.full(len(dated), y - 0.32), **marks["Birth"])
        if woman in until:
            ax.plot([_year(until[woman] + 0.5)] * 2, [y - 0.45, y + 0.45], **marks["Last month kept"])
        labels.append(
            style.plain(
                woman
                + "\n(left out)" * (woman not in until)
                + "\n(undated birth)" * (len(dated) < len(births))
            )
        )
        ax.axhline(y + 0.5, color="#dddddd", linewidth=0.6)
    ax.set_yticks(range(len(ids)), labels)
    ax.set(ylim=(len(ids) - 0.5, -0.5), xlabel="Year")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.figure.legend(
        [Line2D([], [], **each) for each in marks.values()],
        list(marks),
        loc="outside upper center",
        ncols=6,
        frameon=False,
        fontsize=9,
    )
    return ax.figure
