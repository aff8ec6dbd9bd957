"""The plots of a fit. Each draws on the axes that it is given."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from multiproc.capabilities import Feature
from multiproc.model.labels import TermLabel, term_labels, variable_label
from multiproc.render import style
from multiproc.render.panels import number
from multiproc.report.estimates import Fits, interval_heading, intervals, merged_labels, term_key, time_unit
from multiproc.results.checks.prior_checks import covariance_draws
from multiproc.results.fitted.contents import Fitted
from multiproc.results.fitted.typical import DURATION
from multiproc.results.predictions.clocks import AGE
from multiproc.results.questions.ratios import ratio_of
from multiproc.uncertainty.intervals import USUAL_LEVEL, percent

_BOX = np.array([[-0.5, 0.5, 0.5, -0.5], [-0.5, -0.5, 0.5, 0.5]])


def wrapped(text: str, width: int) -> str:
    return style.plain(textwrap.fill(text, width, break_long_words=False))


def title(fit: Fitted, equation: str) -> str:
    return wrapped(fit.spec.label_of(equation), 30)


def trace_title(name: str) -> str:
    return wrapped(name, 36)


def correlation_shape(fit: Fitted) -> tuple[float, float]:
    """The size of a figure that holds `correlation_matrix`."""
    pairs = fit.tables["covariance"].query("kind == 'correlation'")
    return max(5.5, 2.4 + pairs["column"].nunique()), 1.5 + 0.55 * pairs["row"].nunique()


def correlation_matrix(fit: Fitted, ax: Any) -> None:
    """Each cell has the colour of its interval's end nearest to 0, so that the ill-known ones stay pale."""
    from matplotlib.colors import LinearSegmentedColormap

    pairs = fit.table("covariance").query("kind == 'correlation'")
    rows, columns = ([n for n in fit.spec.effects() if n in set(pairs[side])] for side in ("row", "column"))
    matrix, strength = np.full((len(rows), len(columns)), np.nan), np.zeros((len(rows), len(columns)))
    for row in pairs.itertuples():
        i, j, sure = rows.index(row.row), columns.index(row.column), max(0, row.lower, -row.upper)
        matrix[i, j], strength[i, j] = row.estimate, sure and min(sure / abs(row.estimate), 1)
        estimate, lower, upper = (number(each, 2) for each in (row.estimate, row.lower, row.upper))
        text = "undefined" if np.isnan(row.estimate) else f"{estimate}\n({lower}, {upper})".replace("-", "−")
        ink = "white" if sure > 0.7 else "black"
        ax.text(j, i, text, ha="center", va="center", fontsize=8, color=ink, in_layout=False)
        ax.fill(j + _BOX[0], i + _BOX[1], fill=False, edgecolor="#cccccc", linewidth=0.6, clip_on=False)
    colours = LinearSegmentedColormap.from_list("sign", [style.COLOURS[1], "white", style.COLOURS[0]])
    image = ax.imshow(matrix, cmap=colours, vmin=-1, vmax=1, aspect="auto", alpha=strength)
    ax.set_xticks(range(len(columns)), [wrapped(fit.spec.label_of(name), 13) for name in columns], fontsize=8)
    ax.set_yticks(range(len(rows)), [wrapped(fit.spec.label_of(name), 18) for name in rows], fontsize=8)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.9, ticks=[-1, 0, 1])
    bar.set_label("Limit nearest to 0", fontsize=9)


def _density(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A kernel estimate with Scott's width, reflected at both ends of the even grid `x`."""
    step = x[1] - x[0]
    counts = np.bincount(np.rint((values - x[0]) / step).astype(int).clip(0, len(x) - 1), minlength=len(x))
    width = max(values.std() * len(values) ** -0.2, step / 2)
    kernels = sum(np.exp(-(((x[:, None] - at) / width) ** 2) / 2) for at in (x, 2 * x[0] - x, 2 * x[-1] - x))
    return kernels @ counts / (len(values) * width * np.sqrt(2 * np.pi))


def correlation_densities(fit: Fitted, ax: Any) -> None:
    """One ridge for each correlation: the posterior, over the prior if that is known."""
    keys, prior, posterior = covariance_draws(fit)
    x, pairs, shown = np.linspace(-1, 1, 201), keys[keys["kind"] == "correlation"], set()
    heights = {k: (_density(prior[:, k], x), _density(posterior[:, k], x)) for k in pairs.index}
    scale = 0.95 / max(each.max() for both in heights.values() for each in both)
    for place, row in enumerate(pairs.itertuples()):
        across = fit.spec.process_of(row.row) != fit.spec.process_of(row.column)
        label = "Across processes" if across else "Within a process"
        before, after = heights[row.Index]
        fill = style.band(across) | {"alpha": 0.55, "hatch": "////" if across else None, "edgecolor": "white"}
        ax.fill_between(
            x,
            -place,
            scale * after - place,
            label=None if label in shown else label,
            facecolor=fill.pop("color"),
            **fill,
        )
        if fit.allows(Feature.PRIOR_AGAINST_POSTERIOR):
            dashes = {"color": style.GREY, "linewidth": 0.9, "linestyle": "--"}
            ax.plot(x, scale * before - place, label=None if place else "Prior", **dashes)
        shown.add(label)
    labels = [
        style.plain(f"{fit.spec.label_of(r.row)} with\n{fit.spec.label_of(r.column)}")
        for r in pairs.itertuples()
    ]
    ax.set_yticks(0.25 - np.arange(len(pairs)), labels, fontsize=8)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set(xlabel="Correlation", xlim=(-1, 1))
    ax.tick_params(axis="y", length=0)
    style.legend(ax, ncols=3, loc="lower right", bbox_to_anchor=(1, 1))


def forest_points(fits: Fits, equation: str, labels: list[TermLabel], ax: Any) -> None:
    """Each fit's estimates and intervals, in a row for each of these labels."""
    keys = [term_key(each) for each in labels]
    for place, (name, fit) in enumerate(fits.items()):
        if equation not in fit.bases:
            continue
        own = [each for each in term_labels(fit.spec, fit.bases[equation]) if term_key(each) in keys]
        table = fit.table("coefficients")[fit.places(equation)].set_index("term")
        rows = table.loc[[each.term for each in own]]
        y = np.array([keys.index(term_key(each)) for each in own]) + 0.6 * ((place + 0.5) / len(fits) - 0.5)
        ax.hlines(y, rows["lower"], rows["upper"], color=style.marker(place)["color"], linewidth=1.2)
        ax.plot(rows["estimate"], y, linestyle="", label=style.plain(name) or None, **style.marker(place))
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)


def equation_label(fits: Fits, equation: str) -> str:
    return next(fit.spec.label_of(equation) for fit in fits.values() if equation in fit.bases)


def coefficient_axis(fits: Fits) -> str:
    """The name of a forest plot's axis. The fits share their level."""
    return f"Coefficient, with its {interval_heading(next(iter(fits.values())))}"


def forest(fits: Fits, equation: str, terms: list[str] | None, ax: Any) -> None:
    labels = [
        each
        for each in merged_labels(fits, equation)
        if (each.term in terms if terms else each.term != "Intercept" and not each.curve)
    ]
    forest_points(fits, equation, labels, ax)
    ax.set_title(style.plain(equation_label(fits, equation)), fontsize=10)
    ax.set_yticks(range(len(labels)), [style.plain(each.in_full()) for each in labels], fontsize=8)
    ax.set_xlabel(coefficient_axis(fits))
    style.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))


def _banded(x: Any, curve: pd.DataFrame, place: int, name: str, ax: Any) -> None:
    ax.fill_between(x, curve["lower"], curve["upper"], **style.band(place))
    ax.plot(x, curve["estimate"], label=style.plain(name) or None, **style.line(place))


def _duration_axis(fit: Fitted) -> str:
    return f"Duration in {time_unit(fit)}s" if fit.width else "Duration, t"


def hazard(fit: Fitted, equation: str, curve: pd.DataFrame, ax: Any, place: int = 0, name: str = "") -> None:
    """Each interval of t stands at its middle."""
    _banded((curve["at"] - 0.5) * fit.width if fit.width else curve["at"], curve, place, name, ax)
    ax.set_title(title(fit, equation), fontsize=10)
    start = f", from age {int(curve[AGE].iloc[0])}" if AGE in curve and not name else ""
    ax.set_xlabel(_duration_axis(fit) + start, fontsize=9)
    ax.set_ylabel(f"Chance in one {time_unit(fit)}", fontsize=9)
    ax.update_datalim([(0, 0)])
    ax.margins(0.02)


def term_curve(fit: Fitted, equation: str, variable: str, found: tuple[pd.DataFrame, float], ax: Any) -> None:
    curve, reference = found
    _banded(curve["at"], curve, 0, "", ax)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.set_title(title(fit, equation), fontsize=10)
    unit = f" ({intervals(fit)})" if fit.width and variable == DURATION else ""
    ax.set_xlabel(wrapped(variable_label(fit.spec, variable) + unit, 38), fontsize=9)
    ax.set_ylabel(f"Log {ratio_of(fit, equation).name}\nagainst {reference:g}", fontsize=9)


def traced(fit: Fitted) -> dict[str, np.ndarray]:
    """The draws of every reported quantity by name, the least effective first."""
    draws = fit.layout.pack(fit.draws)
    names = fit.layout.labels()
    names += [f"{r.kind}: {r.row}, {r.column}" for r in fit.tables["covariance"].itertuples()]
    ess = fit.column("ess")
    return {names[k]: draws[..., k] for k in np.argsort(ess)}


def trace(name: str, draws: np.ndarray, ax: Any) -> None:
    for chain, values in enumerate(draws):
        ax.plot(values, color=style.line(chain)["color"], linewidth=0.5, alpha=0.8)
    ax.set_title(trace_title(name), fontsize=9)
    ax.set(xlabel="Draw", xlim=(0, draws.shape[1]))


def life_table(fit: Fitted, equation: str, ax: Any) -> None:
    rows = fit.tables["life_table"][fit.tables["life_table"]["equation"] == equation]
    x = rows["t"] * (fit.width or 1)
    ax.fill_between(
        x,
        rows["lower"],
        rows["upper"],
        label=f"{percent(USUAL_LEVEL)} of replicates",
        **style.band(0) | {"alpha": 0.3},
    )
    ax.plot(x, rows["observed"], linestyle="", marker="o", markersize=2.5, color="black", label="Observed")
    ax.set_title(title(fit, equation), fontsize=10)
    ax.set(xlabel=_duration_axis(fit), ylabel="Cumulative incidence", xlim=(0, None), ylim=(0, None))
    style.legend(ax, loc="lower right")
