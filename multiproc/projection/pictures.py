"""A projection's plots."""

from typing import Any

import numpy as np
import xarray as xr

from multiproc.render import style
from multiproc.uncertainty.intervals import limits_of_draws


def spelled(label: object) -> str:
    return str(label).replace("_", " ").capitalize()


def _short(value: float, _: Any = None) -> str:
    size = abs(value)
    return f"{size / 1e6:g}m" if size >= 1e6 else f"{size / 1e3:g}k" if size >= 1e3 else f"{size:g}"


def pyramid(data: xr.Dataset, year: int, variant: str, ax: Any) -> None:
    stock = data["population"].sel(variant=variant, year=year)
    edges = np.append(stock["age"], stock["age"][-1] + 1)
    for side, sex in zip((-1, 1), stock["sex"].to_numpy(), strict=False):
        inner = np.zeros(len(edges) - 1)
        for number, status in enumerate(stock["status"].to_numpy()):
            outer = inner + side * stock.sel(sex=sex, status=status).to_numpy()
            look = style.band(number) | {"alpha": (0.9, 0.45, 1.0, 0.6)[number % 4]}  # distinct in grey too
            ax.stairs(
                outer,
                edges,
                baseline=inner,
                fill=True,
                orientation="horizontal",
                label=None if side > 0 else style.plain(spelled(status)),
                **look,
            )
            inner = outer
        ax.text(
            0.5 + 0.45 * side,
            0.02,
            style.plain(spelled(sex)),
            transform=ax.transAxes,
            ha="left" if side < 0 else "right",
            fontsize=9,
        )
    # One scale for all years.
    reach = 1.1 * float(data["population"].sel(variant=variant).sum("status").max())
    ax.axvline(0, color="white", linewidth=1)
    span = edges[-1] - edges[0]  # the margins hold the sexes' names and the legend
    ax.set(xlim=(-reach, reach if stock.sizes["sex"] > 1 else 0), xlabel="People", ylabel="Age")
    ax.set_ylim(edges[0] - 0.08 * span, edges[-1] + 0.19 * span)
    ax.set_title(str(year), fontsize=10)
    ax.xaxis.set_major_formatter(_short)
    style.legend(ax, loc="upper center", ncols=2)


def trends(data: xr.Dataset, quantity: str, sex: str | None, ax: Any) -> None:
    """Colour tells the statuses apart, and dashes the variants."""
    data = data if sex is None else data.sel(sex=[sex])
    for dash, variant in enumerate(data["variant"].to_numpy()):
        for colour, status in enumerate(data["status"].to_numpy()):
            own = data.sel(variant=variant, status=status)
            look = style.line(colour) | {"linestyle": style.line(dash)["linestyle"]}
            ax.plot(
                data["year"],
                own[quantity].sum(["sex", "age"]),
                label=None if dash else style.plain(spelled(status)),
                **look,
            )
            if f"{quantity}_draws" in data:
                ax.fill_between(
                    data["year"],
                    *limits_of_draws(own[f"{quantity}_draws"].sum("sex").to_numpy(), data.attrs["level"]),
                    **style.band(colour),
                )
        if data.sizes["variant"] > 1:
            ax.plot(
                [],
                [],
                color="black",
                linewidth=1,
                linestyle=style.line(dash)["linestyle"],
                label=style.plain(spelled(variant)),
            )
    ax.set(
        xlabel="Year", ylabel="People" if quantity == "population" else "People cohabiting", ylim=(0, None)
    )
    ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    ax.yaxis.set_major_formatter(_short)
    style.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
