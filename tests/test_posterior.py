"""The Bayesian fit: against the textbook model, and its own checks."""

import warnings

import numpy as np
import pytest
from generators import problem_of, small_model
from test_likelihood import assert_gradient

import multiproc as mp
from multiproc.inference import nuts
from multiproc.inference.compat import arviz, ess_and_r_hat
from multiproc.inference.progress import Reporter
from multiproc.model.priors import resolve_priors

NAMES = ("beta_quit", "beta_fired", "beta_move", "covariance", "correlation")


def stacked(idata):
    return np.concatenate([idata.posterior[name].to_numpy() for name in NAMES], axis=-1)


def assert_same_posterior(first, second):
    """Means and sds agree within four Monte Carlo errors."""
    sd = first.std(axis=(0, 1))
    error = np.sqrt(1 / ess_and_r_hat(first)[0] + 1 / ess_and_r_hat(second)[0])
    assert error.max() < 0.1
    assert (np.abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) < 4 * error * sd).all()
    squares = [(each - each.mean(axis=(0, 1))) ** 2 for each in (first, second)]
    error = np.sqrt(sum(each.var(axis=(0, 1)) / ess_and_r_hat(each)[0] for each in squares))
    assert (np.abs(squares[0].mean(axis=(0, 1)) - squares[1].mean(axis=(0, 1))) < 4 * error).all()


def test_agrees_with_the_plain_pymc_model(records, multi):
    import nutpie

    plain = nutpie.compile_pymc_model(small_model().to_pymc(records, effects="sampled"))
    sampled = nutpie.sample(
        plain, draws=2000, tune=500, chains=2, seed=1, progress_bar=False, target_accept=0.9
    )
    assert multi.converged
    assert_same_posterior(stacked(multi.idata), stacked(sampled))


@pytest.fixture(scope="module")
def prepared(records):
    problem = problem_of(small_model(), records)
    priors = resolve_priors(problem.design)
    search = nuts.find_mode(problem, priors)
    return priors, search, nuts.prepare(search, Reporter(False))[0]


def test_the_sampled_density_is_the_pymc_models(prepared):
    from multiproc.inference.pymc_models import _free_values, integrated_model

    priors, search, whitening = prepared
    problem, natural = search.problem, whitening.natural(np.linspace(-1, 1, search.problem.size))
    model = integrated_model(problem, priors)
    centred, sd, vine = _free_values(problem, priors, natural)
    point = {"centred": centred, "sd_log__": np.log(sd), "vine_logodds__": np.log(vine / (1 - vine))}
    outputs = [
        model.logp(jacobian=False),
        model.dlogp(jacobian=False),
        *model.replace_rvs_by_values([model["covariance"]]),
    ]
    logp, dlogp, covariance = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    value, gradient = search.of_natural(natural)
    assert logp == pytest.approx(value, abs=1e-8)
    parts = (
        gradient[problem.coefficients] @ priors.uncentring(),
        gradient[problem.sds] * sd,
        gradient[problem.partials] * 2 * vine * (1 - vine),
    )
    np.testing.assert_allclose(dlogp, np.concatenate(parts), atol=1e-7)
    np.testing.assert_allclose(covariance, problem.covariance(natural)[np.tril_indices(3)], atol=1e-8)


def test_the_whitened_density_has_the_right_gradient_and_jacobian(prepared):
    _, search, whitening = prepared
    size, density = search.problem.size, whitening.density(search.of_natural)
    excess = []
    for x in 2 * np.random.default_rng(0).standard_normal((3, size)):
        assert_gradient(density, x, np.full(size, 1e-4))
        jacobian = (
            whitening.natural(x + 1e-5 * np.eye(size)) - whitening.natural(x - 1e-5 * np.eye(size))
        ) / 2e-5
        excess.append(
            density(x)[0] - search.of_natural(whitening.natural(x))[0] - np.linalg.slogdet(jacobian)[1]
        )
    assert np.ptp(excess) < 1e-6


def test_pymc_can_sample_an_extended_model(records):
    import pymc as pm

    with small_model().to_pymc(records), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pm.Deterministic("odds_ratio", pm.math.exp(pm.modelcontext(None)["beta_move"][1]))
        trace = pm.sample(
            40, tune=60, chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False
        )
    assert float(trace.posterior["odds_ratio"].mean()) == pytest.approx(np.exp(-0.3), abs=0.12)


def short(records, seed):
    with pytest.warns(mp.MultiprocWarning, match="Do not trust this fit.*bulk ESS.*more than 30 draws"):
        return small_model().fit(records, seed=seed, draws=30, tune=60, chains=2, progress=False)


def test_the_same_seed_gives_the_same_draws_and_a_short_run_says_so(records):
    before = records.copy()
    first, again, other = short(records, 5), short(records, 5), short(records, 6)
    np.testing.assert_array_equal(stacked(first.idata), stacked(again.idata))
    assert not np.array_equal(stacked(first.idata), stacked(other.idata))
    assert not first.converged
    assert "Do not trust" in first.coefficients().to_latex()
    assert "Do not trust" in first.covariance().to_html()
    assert records.equals(before)


def test_divergences_are_reported(records):
    with pytest.warns(mp.MultiprocWarning, match=r"divergences.*--target-accept above 0\.01"):
        fit = small_model().fit(records, seed=1, draws=100, chains=2, target_accept=0.01, progress=False)
    assert fit.summary()["divergences"] > 0


def test_the_tables_are_arvizs_summaries(multi):
    options = {"hdi_prob": 0.95} if arviz().__version__.startswith("0.") else {}
    summary = arviz().summary(multi.idata, var_names=["beta_quit"], round_to=10, **options)
    ours = multi.coefficients("quit").to_frame()
    assert list(summary.index) == [f"beta_quit[{term}]" for term in ours["term"]]
    np.testing.assert_allclose(
        ours[["estimate", "sd", "ess", "r_hat"]], summary[["mean", "sd", "ess_bulk", "r_hat"]], rtol=1e-3
    )
    np.testing.assert_allclose(
        ours["lower"], multi.idata.posterior["beta_quit"].quantile(0.025, ("chain", "draw"))
    )
