"""The plots of a fit. Each draws on the axes that it is given."""

import textwrap
from typing import Any

import numpy as np

from multiproc.model.labels import term_labels
from multiproc.model.parameters import covariance_entries
from multiproc.render import style
from multiproc.report.estimates import Fits, merged_labels, term_key
from multiproc.results.fitted import Fitted
from multiproc.results.prior_checks import covariance_draws


def _wrapped(text: str, width: int) -> str:
    return style.plain(textwrap.fill(text, width, break_long_words=False))


def correlation_matrix(fit: Fitted, ax: Any) -> None:
    names = fit.spec.effects()
    matrix = np.full((len(names),) * 2, np.nan)
    for row in fit.tables["covariance"].query("kind == 'correlation'").itertuples():
        i, j = names.index(row.row), names.index(row.column)
        matrix[i, j] = row.estimate
        text = f"{row.estimate:.2f}\n({row.lower:.2f}, {row.upper:.2f})".replace("-", "−")
        ax.text(
            j,
            i - 1,
            text,
            ha="center",
            va="center",
            fontsize=8,
            color="white" if abs(row.estimate) > 0.6 else "black",
        )
    image = ax.imshow(matrix[1:, :-1], cmap="PuOr_r", vmin=-1, vmax=1, aspect="auto")
    labels = [_wrapped(fit.spec.label_of(name), 14) for name in names]
    ax.set_xticks(range(len(names) - 1), labels[:-1])
    ax.set_yticks(range(len(names) - 1), labels[1:])
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="Correlation")


def _density(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A kernel estimate with Scott's width, reflected at both ends of the even grid `x`."""
    step = x[1] - x[0]
    counts = np.bincount(np.rint((values - x[0]) / step).astype(int).clip(0, len(x) - 1), minlength=len(x))
    width = max(values.std() * len(values) ** -0.2, step / 2)
    kernels = sum(np.exp(-(((x[:, None] - at) / width) ** 2) / 2) for at in (x, 2 * x[0] - x, 2 * x[-1] - x))
    return kernels @ counts / (len(values) * width * np.sqrt(2 * np.pi))


def correlation_densities(fit: Fitted, ax: Any) -> None:
    """One ridge for each correlation: the posterior, over the prior."""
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
        ax.plot(
            x,
            scale * before - place,
            color=style.GREY,
            linewidth=0.9,
            linestyle="--",
            label=None if place else "Prior",
        )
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


def forest(fits: Fits, equation: str, terms: list[str] | None, ax: Any) -> None:
    labels = [
        each
        for each in merged_labels(fits, equation)
        if (each.term in terms if terms else each.term != "Intercept")
    ]
    keys = [term_key(each) for each in labels]
    for number, (name, fit) in enumerate((n, f) for n, f in fits.items() if equation in f.bases):
        own = [each for each in term_labels(fit.spec, fit.bases[equation]) if term_key(each) in keys]
        rows = (
            fit.tables["coefficients"][fit.places(equation)]
            .set_index("term")
            .loc[[each.term for each in own]]
        )
        y = np.array([keys.index(term_key(each)) for each in own]) + 0.6 * (
            number - (len(fits) - 1) / 2
        ) / len(fits)
        ax.hlines(y, rows["lower"], rows["upper"], color=style.marker(number)["color"], linewidth=1.2)
        ax.plot(rows["estimate"], y, linestyle="", label=style.plain(name) or None, **style.marker(number))
        ax.set_title(style.plain(fit.spec.label_of(equation)), fontsize=10)
    ax.set_yticks(range(len(labels)), [style.plain(each.in_full()) for each in labels], fontsize=8)
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.set(xlabel="Coefficient, with its 95% interval", ylim=(max(len(labels), 1) - 0.5, -0.5))
    style.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))


def traced(fit: Fitted) -> dict[str, np.ndarray]:
    """The draws of every reported quantity by name, the least effective first."""
    draws = np.concatenate(
        [fit.coefficient_draws, covariance_entries(fit.spec, fit.covariance_draws)], axis=-1
    )
    names = [f"{r.equation}: {r.term}" for r in fit.tables["coefficients"].itertuples()]
    names += [f"{r.kind}: {r.row}, {r.column}" for r in fit.tables["covariance"].itertuples()]
    ess = np.append(fit.tables["coefficients"]["ess"], fit.tables["covariance"]["ess"])
    return {names[k]: draws[..., k] for k in np.argsort(ess)}


def trace(name: str, draws: np.ndarray, ax: Any) -> None:
    for chain, values in enumerate(draws):
        ax.plot(values, color=style.line(chain)["color"], linewidth=0.5, alpha=0.8)
    ax.set_title(_wrapped(name, 50), fontsize=9)
    ax.set(xlabel="Draw", xlim=(0, draws.shape[1]))


def life_table(fit: Fitted, equation: str, ax: Any) -> None:
    rows = fit.tables["life_table"][fit.tables["life_table"]["equation"] == equation]
    x = rows["t"] * (fit.width or 1)
    ax.fill_between(
        x, rows["lower"], rows["upper"], label="95% of replicates", **style.band(0) | {"alpha": 0.3}
    )
    ax.plot(x, rows["observed"], linestyle="", marker="o", markersize=2.5, color="black", label="Observed")
    ax.set_title(_wrapped(fit.spec.label_of(equation), 40), fontsize=10)
    ax.set(
        xlabel="Months" if fit.width else "t", ylabel="Cumulative incidence", xlim=(0, None), ylim=(0, None)
    )
    style.legend(ax, loc="lower right")
