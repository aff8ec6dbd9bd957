"""A study's plot."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from multiproc.render import style
from multiproc.study.summary import CELL, PARAMETER, RANK_BINS, rank_counts
from multiproc.uncertainty.intervals import USUAL_LEVEL, critical

_Z = float(critical(np.inf, USUAL_LEVEL))


def ranks(estimates: pd.DataFrame) -> Any:
    """The rank of each truth among its draws, against the range that holds 99% of uniform counts."""
    groups = list(estimates.groupby(PARAMETER, sort=False)["rank"])[:24]
    for ax, ((kind, equation, term), values) in zip(style.panels(len(groups), 2.1), groups, strict=True):
        ax.axhspan(*binom.interval(0.99, len(values), 1 / RANK_BINS), color="#dddddd")
        ax.bar(np.arange(RANK_BINS) * 10, rank_counts(values), 9, align="edge", color=style.COLOURS[0])
        ax.set_title(
            style.plain(
                f"{equation}\n{term}"
                if kind == "coefficient"
                else f"{kind}: {equation}\n{term * (term != equation)}"
            ),
            fontsize=9,
        )
    ax.figure.supxlabel("Rank of the true value among 99 draws (grey: 99% range if calibrated)", fontsize=10)
    return ax.figure


def chosen_biases(summary: pd.DataFrame, names: list[str]) -> Any:
    """The bias of a few coefficients, by scenario if there are several, and by analysis."""
    across, series = CELL if summary["scenario"].nunique() > 1 else CELL[::-1]
    places = list(summary[across].unique())
    for ax, name in zip(axes := style.panels(len(names), 3.2), names, strict=True):
        own = summary[
            (summary["kind"] == "coefficient") & (summary["equation"] + ": " + summary["term"] == name)
        ]
        for number, label in enumerate(summary[series].unique()):
            rows = own[own[series] == label]
            offset = 0.07 * (number - summary[series].nunique() / 2 + 0.5)
            x = [places.index(place) + offset for place in rows[across]]
            ax.errorbar(
                x,
                rows["bias"],
                _Z * rows["bias_mcse"],
                label=style.plain(label),
                linestyle="",
                **style.marker(number),
            )
        ax.axhline(0, color=style.GREY, linewidth=0.8)
        ax.set_xticks(
            range(len(places)),
            map(style.plain, places),
            rotation=30 * (len(places) > 4),
            ha="right" if len(places) > 4 else "center",
        )
        ax.set_title(style.plain(name), fontsize=9)
    ax.figure.supylabel("Bias, with its 95% Monte Carlo interval", fontsize=10)
    if summary[series].nunique() > 1:
        ax.figure.legend(
            *axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=2,
            frameon=False,
            fontsize=9,
        )
    return ax.figure


def recovery(summary: pd.DataFrame) -> Any:
    """Every parameter's bias and coverage."""
    above, below = style.grid(2, 1, (8, 5), sharex=True)[:, 0]
    for number, (kind, rows) in enumerate(summary.groupby("kind", sort=False)):
        above.plot(rows.index, rows["bias"] / rows["rmse"], linestyle="", label=kind, **style.marker(number))
        below.plot(rows.index, rows["coverage"], linestyle="", **style.marker(number))
    n = summary["replications"].min()
    above.axhspan(-_Z / np.sqrt(n), _Z / np.sqrt(n), color="#dddddd")
    below.axhspan(*np.array(binom.interval(USUAL_LEVEL, n, USUAL_LEVEL)) / n, color="#dddddd")
    above.set_ylabel("Bias / RMSE")
    below.set(
        ylabel="Coverage of 95% intervals", xlabel="Row of summary.csv (grey: the 95% range of chance alone)"
    )
    style.legend(above, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return above.figure
