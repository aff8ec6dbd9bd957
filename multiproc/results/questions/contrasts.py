"""What changes from one fit to another, and which the data prefer."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from multiproc.inference.checks import MaximumChecks
from multiproc.model.labels import term_labels
from multiproc.results.checks.leave_one_out import largest_reliable_k
from multiproc.results.fitted.contents import Fitted
from multiproc.uncertainty.wald import WaldTest
from multiproc.words import count

Fits = Mapping[str, Fitted]


def obstacle(first: Fitted, second: Fitted) -> str:
    """Why two fits share no criterion; empty if they do."""
    if first.about.data.fingerprint != second.about.data.fingerprint:
        sizes = " against ".join(
            f"{count(each.about.data.subjects, 'subject')} and "
            f"{count(each.tables['equations']['events'].sum(), 'event')}"
            for each in (first, second)
        )
        seeds = "; imputations are the same only under the same seed" * (first.about.data.imputations > 1)
        return f"were fitted to different records, events or risk sets ({sizes}{seeds})"
    if (first.method, first.survey) != (second.method, second.survey):
        return "were fitted by different methods, or under different designs"
    return "were fitted to different imputations" * (first.plain != second.plain)


def comparable(fits: Fits) -> list[dict[str, Fitted]]:
    """The fits, in groups that share their criteria."""
    groups: list[dict[str, Fitted]] = []
    for name, fit in fits.items():
        own = next((each for each in groups if not obstacle(next(iter(each.values())), fit)), None)
        if own is None:
            groups.append(own := {})
        own[name] = fit
    return groups


def _keyed(fit: Fitted) -> pd.DataFrame:
    """The coefficients, each with the reference category that it is measured from."""
    references = {
        (name, label.term): label.reference or ""
        for name, basis in fit.bases.items()
        for label in term_labels(fit.spec, basis)
    }
    table = fit.tables["coefficients"]
    return table.assign(
        reference=[references[key] for key in zip(table["equation"], table["term"], strict=True)]
    )


def unlike(first: Fitted, second: Fitted) -> list[tuple[str, str]]:
    """The coefficients that have the same name in both, but other knots or another scale."""
    keys = ["equation", "term"]
    shared = first.tables["coefficients"][keys].merge(second.tables["coefficients"][keys])
    return [
        (name, term)
        for name, term in shared.to_numpy()
        if first.bases[name].learned(first.spec, term) != second.bases[name].learned(second.spec, term)
    ]


def shifts(fits: Fits) -> pd.DataFrame:
    """How far each shared coefficient moves from the first fit to each other, in the other's standard
    errors."""
    (first, base), *others = fits.items()
    tables = []
    for name, fit in others:
        both = _keyed(base).merge(
            _keyed(fit), on=["equation", "term", "reference"], suffixes=("_from", "_to")
        )
        both = both[~pd.MultiIndex.from_frame(both[["equation", "term"]]).isin(unlike(base, fit))]
        moved = both["estimate_to"] - both["estimate_from"]
        table = both[["equation", "term", "estimate_from", "estimate_to"]].assign(
            shift=moved, shift_in_se=moved / both["sd_to"]
        )
        tables.append(pd.concat([pd.DataFrame({"from": first, "to": name}, table.index), table], axis=1))
    return pd.concat(tables, ignore_index=True)


def correlations(fit: Fitted) -> pd.DataFrame:
    """Each correlation, with the probability that it has its estimate's sign, which is its covariance's."""
    layout = fit.layout.covariance
    of_covariances = fit.estimates.chance_of_positive()[fit.layout.blocks["covariances"]]
    positive = of_covariances[[layout.covariances.index(pair) for pair in layout.correlations]]
    processes = [fit.spec.process_of(effect) for effect in layout.effects]
    within = [processes[i] == processes[j] for i, j in layout.correlations]

    table = fit.table("covariance").query("kind == 'correlation'").reset_index(drop=True)
    table = table.assign(
        processes=np.where(within, "within", "across"),
        probability_of_sign=np.where(table["estimate"] > 0, positive, 1 - positive),
    )
    return table[["row", "column", "processes", "estimate", "sd", "lower", "upper", "probability_of_sign"]]


def loo(fits: Fits) -> pd.DataFrame:
    """Expected log predictive density for a new subject, and each fit's shortfall from the best."""
    each = {name: fit.tables["loo"] for name, fit in fits.items()}
    best = max(each.values(), key=lambda table: table["elpd"].sum())["elpd"]
    rows = [
        {
            "fit": name,
            "elpd": table["elpd"].sum(),
            "se": table["elpd"].std() * np.sqrt(len(table)),
            "p_loo": table["p"].sum(),
            "difference": (table["elpd"] - best).sum(),
            "difference_se": (table["elpd"] - best).std() * np.sqrt(len(table)),
            "unreliable": int((table["pareto_k"] > largest_reliable_k(fits[name])).sum()),
        }
        for name, table in each.items()
    ]
    return pd.DataFrame(rows)


def _maximum(fit: Fitted) -> MaximumChecks:
    assert isinstance(fit.about.checks, MaximumChecks)
    return fit.about.checks


def _ingredients(fit: Fitted) -> tuple[object, dict[object, int]]:
    """What two nested models must share, and the parts of which the smaller has a subset. Each part comes
    with its place among the reported quantities."""
    spec, effects, table = fit.spec, fit.spec.effects(), fit.tables["coefficients"]
    shared = {frozenset((name, spec.equations[name].link) for name in block) for block in spec.blocks()}
    shared |= {frozenset([("factors", str(spec.factors))])}  # no test holds between numbers of factors
    parts: list[object] = list(zip(table["equation"], table["term"], fit.about.columns, strict=True))
    parts += [frozenset((effects[i], effects[j])) for i, j in fit.layout.covariance.covariances]
    return shared, {part: place for place, part in enumerate(parts)}


def _added(smaller: Fitted, larger: Fitted) -> list[int]:
    """The places of the parameters that the larger fit adds; none if the other is not nested in it."""
    (frame, parts), (own_frame, own_parts) = _ingredients(larger), _ingredients(smaller)
    nested = own_frame == frame and own_parts.keys() < parts.keys()
    return [place for part, place in parts.items() if nested and part not in own_parts]


def _containing(fit: Fitted, fits: Fits, sizes: Mapping[str, int]) -> str | None:
    """The largest of the fits in which this one is nested."""
    return max((name for name in fits if _added(fit, fits[name])), key=sizes.__getitem__, default=None)


def wald_tests(fits: Fits) -> pd.DataFrame:
    """For each fit that is nested in others, the test that what the largest of them adds is 0."""
    sizes = {name: fit.layout.free_parameters for name, fit in fits.items()}
    rows = []
    for name, fit in fits.items():
        row: dict[str, object] = {"fit": name, "parameters": sizes[name]}
        if (larger := _containing(fit, fits, sizes)) is not None:
            added = np.eye(fits[larger].layout.size)[_added(fit, fits[larger])]
            row |= fits[larger].linearised.combined(added).test()._asdict() | {"against": larger}
        rows.append(row)
    return pd.DataFrame(rows, columns=["fit", "parameters", *WaldTest._fields, "against"])


def likelihood_tests(fits: Fits) -> pd.DataFrame:
    """AIC, and for each fit that is nested in others a likelihood-ratio test against the largest of them."""
    sizes, rows = {name: _maximum(fit).parameters for name, fit in fits.items()}, []
    for name, fit in fits.items():
        value = _maximum(fit).log_likelihood
        row = {
            "fit": name,
            "log_likelihood": value,
            "parameters": sizes[name],
            "aic": _maximum(fit).aic,
        }
        if (larger := _containing(fit, fits, sizes)) is not None:
            ratio = max(0.0, 2 * (_maximum(fits[larger]).log_likelihood - value))
            df = len(_added(fit, fits[larger]))
            row |= {"chi_square": ratio, "df": df, "p": chdtrc(df, ratio), "against": larger}
        rows.append(row)
    columns = ["fit", "log_likelihood", "parameters", "aic", "chi_square", "df", "p", "against"]
    return pd.DataFrame(rows, columns=columns)
