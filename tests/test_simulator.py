"""The synthetic cohort."""

import runpy
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from generators import design_of

import multiproc as mp
from multiproc.model.hazards import event_chances
from multiproc.simulator.published import ESTIMATES

TRUTH = mp.steele2005_parameters()


def test_a_seed_fixes_the_cohort_and_it_has_no_problems(cohort):
    again, other = mp.simulate(600, seed=1), mp.simulate(600, seed=2)
    pd.testing.assert_frame_equal(again.unions, cohort.unions)
    assert not other.unions.equals(cohort.unions)
    assert cohort.report.problems.empty
    assert cohort.report.ties.empty


def test_only_hidden_digits_and_a_fertility_constant_are_tuned():
    published = tomllib.loads(ESTIMATES.read_text())["published"]
    changed = [
        key for key, value in TRUTH.coefficients.items() if round(value, 3) != published[key[0]][key[1]]
    ]
    assert changed == [("marriage_conception", "Intercept")]


def test_the_cohort_still_meets_the_targets_it_was_tuned_to():
    figures = runpy.run_path(str(Path(__file__).parents[1] / "simulation" / "calibration.py"))["averaged"]()
    totals = figures[figures["table"] == "Totals"]
    np.testing.assert_allclose(totals["value"][:4], totals["paper"][:4], rtol=0.05)
    assert 72 <= totals["value"].iloc[4] <= 78
    shares = figures[
        figures["table"].isin(["Partnership episodes (%)", "Background (%)"]) & (figures["paper"] <= 100)
    ]
    assert len(shares) == 29
    np.testing.assert_allclose(shares["value"], shares["paper"], atol=3)


def test_cohabitations_last_as_the_paper_says_though_that_was_not_tuned():
    """Its text, from life tables: a quarter end within 3.5 years, and a quarter become marriages after just
    over a year. The tuning sees no duration of cohabitation."""
    cohabitations = mp.episodes(mp.simulate(seed=1))
    months = cohabitations["months"]
    at_risk = np.bincount(months)[::-1].cumsum()[::-1]
    separated, married = (
        1 - np.cumprod(1 - np.bincount(months, cohabitations["outcome"] == outcome) / at_risk)
        for outcome in ("separation", "marriage")
    )
    assert separated[42] == pytest.approx(0.25, abs=0.03)
    assert married[12] < 0.25 < married[18]


def test_the_expanded_records_have_the_hazards_that_were_simulated():
    """With no effects, each term's observed less expected events is noise only if both sides define it
    alike."""
    parameters = TRUTH.with_covariance(np.zeros((5, 5))).with_coefficients(
        {"marriage_separation": {"pregnant": 1.0}}
    )
    design = design_of(TRUTH.model, mp.expand(mp.simulate(12_000, seed=1, parameters=parameters)))
    coefficients, scores = parameters.coefficients[design.terms].to_numpy(), []
    for block in design.blocks:
        eta = np.array([(e.matrix @ coefficients[e.coefficients])[e.row] for e in block.equations])
        for equation, chance in zip(block.equations, event_chances(eta, "logit"), strict=True):
            expected = np.bincount(equation.row, chance * block.exposure)
            scores += list(
                (equation.row_events - expected) @ equation.matrix / np.sqrt(expected @ equation.matrix**2)
            )
    assert len(scores) == 135
    assert np.abs(scores).max() < 4


def test_a_cohort_can_follow_a_fitted_posterior(cohort):
    equation = mp.Equation("separated", "state + region", random_effect=False)
    model = mp.Model(id="woman_id", exposure="months", equations={"end": equation})
    records = mp.expand(cohort).assign(region=lambda r: np.where(r["woman_id"] % 2, "north", "south"))
    parameters = model.fit(records, method="ml", seed=1, progress=False).parameters(draw=3)
    simulated = mp.expand(
        mp.simulate(3000, seed=1, parameters=parameters, covariates=pd.DataFrame({"region": ["north"]}))
    )
    cohabiting = simulated[simulated["state"] == "cohabitation"]
    assert cohabiting["separated"].sum() / cohabiting["months"].sum() == pytest.approx(
        np.exp(parameters.coefficients["end", "Intercept"]), rel=0.08
    )
    with pytest.raises(mp.ModelError, match="'region', which the simulator does not make"):
        mp.simulate(10, parameters=parameters)
    with pytest.raises(mp.ModelError, match="category 'west', which the model does not know"):
        mp.simulate(10, parameters=parameters, covariates=pd.DataFrame({"region": ["west"]}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda: TRUTH.with_coefficients({"marriage_separation": {"pregnent": 0}}),
            "Did you mean 'pregnant'",
        ),
        (lambda: TRUTH.with_coefficients({"divorce": {"pregnant": 0}}), "'divorce' does not fit"),
        (lambda: TRUTH.with_covariance(np.eye(4)), "a row and a column"),
        (lambda: TRUTH.with_covariance(2 - np.eye(5)), "positive semi-definite"),
        (lambda: mp.simulate(10, covariates=pd.DataFrame({"social_class": ["noble"]})), "category 'noble'"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(mp.ModelError, match=message):
        change()


def parameters_for(cohort, at_risk, formula="1"):
    """Fitted to records whose states have other names than the simulator's."""
    records = mp.expand(cohort)
    records["state"] = records["state"].astype(str).replace({"marriage": "married"})
    equation = mp.Equation("separated", formula, at_risk=at_risk, random_effect=False)
    variables = {"v": mp.Variable(expression="state == 'married'")}
    model = mp.Model(id="woman_id", exposure="months", equations={"end": equation}, variables=variables)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lie outside the risk set")
        return model.fit(records, method="ml", seed=1, progress=False).parameters()


def test_a_risk_set_of_unknown_states_is_refused(cohort):
    with pytest.raises(mp.ModelError, match=r"'married' never occurs among: cohabitation, marriage. Nobody"):
        mp.simulate(10, parameters=parameters_for(cohort, "state == 'married'"))


@pytest.mark.parametrize(
    ("at_risk", "formula"),
    [
        ("state != 'married'", "1"),
        ("state in ['married', 'cohabitation']", "1"),
        (None, "v"),
    ],
)
def test_an_unknown_state_is_named(cohort, at_risk, formula):
    parameters = parameters_for(cohort, at_risk, formula)
    with pytest.warns(mp.MultiprocWarning, match=r"'married' never occurs.*only states that the simulator"):
        mp.simulate(10, seed=1, parameters=parameters)
