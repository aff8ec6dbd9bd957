"""Seeded property tests: changes to the input that must leave every figure as it is."""

import warnings

import numpy as np
import pandas as pd
import pytest
from binomials import counts, figures, fit_of
from generators import small_model, small_records
from hypothesis import given, settings
from hypothesis import strategies as st

import multiproc as mp
from multiproc.files.tables import write_table

seeds = st.integers(0, 10_000)
few = settings(max_examples=3)
TERMS = ["x", "z", "edu", "age", "x:z"]
FORMULA = " + ".join(TERMS)


def margins(fit):
    return np.vstack([figures(fit.margins(dydx=["x", "z"])), figures(fit.margins())])


def durations(seed):
    table = counts(seed)
    outcome = np.select([table["y"] > 8, table["y"] > 5], ["marriage", "separation"], "censored")
    return table.assign(months=table["age"], outcome=outcome)


def duration_figures(table, **options):
    curves = mp.incidence(table, by="x", **options)
    life = mp.life_table(table, breaks=[30, 45], **options).to_frame()
    parts = [
        curves.at([30, 40])[["estimate", "se"]],
        curves.test().to_frame()["statistic"],
        life[["rate", "rate_upper"]],
    ]
    found = np.concatenate([part.to_numpy().ravel() for part in parts])
    return np.nan_to_num(found, nan=-1)  # a test on too few events is withheld, in both or in neither


@few
@given(seeds, st.permutations(TERMS))
def test_the_order_of_rows_and_terms(seed, terms):
    table = counts(seed)
    shuffled = fit_of(" + ".join(terms), table.sample(frac=1, random_state=seed))
    assert margins(shuffled) == pytest.approx(margins(fit_of(FORMULA, table)), rel=1e-4)
    rows = durations(seed)
    assert duration_figures(rows.sample(frac=1, random_state=seed)) == pytest.approx(duration_figures(rows))


@settings(max_examples=2)
@given(seeds, st.data())
def test_the_order_of_equations(seed, data):
    model, records = small_model(), small_records(seed=seed)
    order = data.draw(
        st.permutations(list(model.equations)).filter(lambda names: names != list(model.equations))
    )
    reordered = model.replace(equations={name: model.equations[name] for name in order})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mp.MultiprocWarning)  # some samples have a singular covariance
        first, second = (
            each.fit(records, method="ml", progress=False)
            .coefficients()
            .to_frame()
            .set_index(["equation", "term"])
            for each in (model, reordered)
        )
    assert (abs(first["estimate"] - second["estimate"][first.index]) < 0.05 * first["sd"]).all()


@few
@given(seeds, st.sampled_from(["low", "mid"]), st.booleans())
def test_the_reference_category_for_a_margin(seed, reference, in_formula):
    def by_level(fit):
        return fit.margins("edu").to_frame().sort_values("level")[["estimate", "sd"]].to_numpy()

    formula = f"z + C(edu, contr.treatment('{reference}'))" if in_formula else "z + edu"
    variables = {} if in_formula else {"edu": mp.Variable(reference=reference)}
    found = fit_of(formula, counts(seed), variables=variables)
    assert by_level(found) == pytest.approx(by_level(fit_of("z + edu", counts(seed))), rel=1e-4)


@few
@given(seeds, st.sampled_from([1e-3, 12, 1e4]), st.sampled_from(["ml", "bayes"]))
def test_a_covariates_unit(seed, factor, method):
    def effect(table):
        model = mp.Model(
            id="id", exposure="months", equations={"e": mp.Equation("y", "x + age", random_effect=False)}
        )
        return figures(model.fit(table, method=method, seed=1, progress=False).margins(dydx="age"))[0]

    table = counts(seed)
    (estimate, sd), rescaled = effect(table), effect(table.assign(age=table["age"] * factor)) * factor
    assert rescaled == pytest.approx([estimate, sd], abs=sd * (1e-3 if method == "ml" else 0.2))


@few
@given(seed=seeds, suffix=st.sampled_from([".csv", ".tsv", ".parquet", ".dta", ".xlsx"]))
def test_the_files_format(seed, suffix, tmp_path_factory):
    table, path = durations(seed), tmp_path_factory.mktemp("formats") / f"data{suffix}"
    table["y"] //= 2
    table.to_excel(path, index=False) if suffix == ".xlsx" else write_table(table, path)
    assert margins(fit_of(FORMULA, path)) == pytest.approx(margins(fit_of(FORMULA, table)))
    assert duration_figures(path, weight="w") == pytest.approx(duration_figures(table, weight="w"))


@few
@given(seeds, st.sampled_from([{}, {"weight": "w"}, {"cluster": "age"}]))
def test_a_row_of_frequency_k_against_k_rows(seed, design):
    table = durations(seed).assign(k=np.random.default_rng(seed).integers(4, size=80))
    table["y"] //= 2
    rows = table.loc[table.index.repeat(table["k"])].drop(columns="k").assign(id=range(table["k"].sum()))
    assert duration_figures(table, frequency="k", **design) == pytest.approx(duration_figures(rows, **design))
    counted = fit_of(FORMULA, table, frequency="k", survey=design)
    assert margins(counted) == pytest.approx(margins(fit_of(FORMULA, rows, survey=design)), rel=1e-5)
    options = {"phases": 1, "starts": 1, "progress": False, **design}
    pd.testing.assert_frame_equal(
        mp.fit_phasetype(table, frequency="k", **options).rates().to_frame(),
        mp.fit_phasetype(rows, **options).rates().to_frame(),
    )


@few
@given(seeds, st.sampled_from([0.01, 1.0, 250.5]))
def test_a_constant_weight_against_none(seed, weight):
    """Weights bring a design's errors, so those are compared with a design of one subject in each cluster."""
    table, rows = counts(seed).assign(w=weight), durations(seed).assign(w=weight)
    weighted = margins(fit_of(FORMULA, table, survey={"weight": "w"}))
    assert weighted[:, 0] == pytest.approx(margins(fit_of(FORMULA, table))[:, 0], rel=1e-5)
    assert weighted == pytest.approx(margins(fit_of(FORMULA, table, survey={"cluster": "id"})), rel=1e-5)
    assert duration_figures(rows, weight="w", cluster="id") == pytest.approx(
        duration_figures(rows, cluster="id")
    )
    found, plain = (mp.incidence(rows, **options).to_frame()["estimate"] for options in ({"weight": "w"}, {}))
    assert found.to_numpy() == pytest.approx(plain.to_numpy())
