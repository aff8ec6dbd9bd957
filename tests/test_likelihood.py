"""The integrated likelihood against brute force, and its gradient against finite differences."""

from dataclasses import replace

import brute_force
import numba
import numpy as np
import pytest
from generators import design_of, problem_of, small_model, small_records
from scipy.stats import kstest

import multiproc as mp
from multiproc.inference.kernel import curves, simd
from multiproc.inference.problem import Problem
from multiproc.inference.rules import FINEST, node_count, rule_bank
from multiproc.inference.vine import Vine

EQUATIONS = small_model().equations
MODELS = {
    "competing": small_model(),
    "single process": small_model().single_process(),
    "cloglog": small_model(
        equations={name: replace(each, link="cloglog") for name, each in EQUATIONS.items()}
    ),
    "one without an effect": small_model(
        equations={**EQUATIONS, "quit": replace(EQUATIONS["quit"], random_effect=False)}
    ),
    "three competing": small_model(
        equations={**EQUATIONS, "move": replace(EQUATIONS["move"], at_risk="state == 'job'")},
        competing=[["quit", "fired", "move"]],
    ),
}


def placed(name, shift):
    """A problem centred near, but not at, the parameters that are returned with it."""
    records = small_records(subjects=20, rows=4, shift=shift)
    problem = problem_of(MODELS[name], records.assign(months=records["months"] + records["moved"]))
    rng, natural = np.random.default_rng(1), problem.start()
    natural[problem.coefficients] += rng.normal(0, 0.05, problem.coefficients.stop)
    natural[problem.sds] = rng.uniform(0.4, 0.8, problem.vine.effects)
    natural[problem.partials] = rng.uniform(-0.6, 0.6, len(problem.vine.pairs))
    problem.recentre(natural)
    return problem, natural + rng.normal(0, 0.02, problem.size)


@pytest.mark.parametrize("shift", [-1.5, 1.5], ids=["small hazards", "large hazards"])
@pytest.mark.parametrize("name", MODELS)
def test_equals_brute_force(name, shift):
    problem, natural = placed(name, shift)
    grid = brute_force.even_grid(problem.vine.effects, 61, reach=8)
    expected = brute_force.by_subject(
        problem.design, natural[problem.coefficients], problem.covariance(natural), grid
    )
    for degree, tolerance in ((curves.EXACT, 1e-5), (curves.CLOSE, 1e-4)):
        found = problem.at_level(4, degree).likelihood.by_subject(problem.point(natural))
        np.testing.assert_allclose(found, expected, atol=tolerance)


def test_the_small_hazards_use_the_polynomial_and_the_large_do_not():
    shares = [
        np.mean([(each > 0).mean() for each in placed("competing", shift)[0].rule.likelihood._limits])
        for shift in (-1.5, 1.5)
    ]
    assert shares == [1, 0]


def papers_problem(histories, width=6):
    truth = mp.steele2005_parameters()
    problem = problem_of(truth.model, mp.expand(histories, width))
    natural = np.full(problem.size, 0.3)
    natural[problem.coefficients], natural[problem.sds] = (
        truth.coefficients[problem.design.terms],
        np.sqrt(np.diag(truth.covariance)),
    )
    return problem, natural


@pytest.fixture(scope="module")
def five_equations():
    """Twelve women under the paper's model."""
    truth, records = mp.steele2005_parameters(), mp.expand(mp.simulate(12, seed=3))
    design = design_of(truth.model, records)
    for equation in design.equations:  # so few women cannot support every term, and need not here
        equation.__dict__["triangle"] = np.eye(equation.matrix.shape[1])
    problem = Problem(design)
    natural = np.concatenate(
        [truth.coefficients[design.terms], np.sqrt(np.diag(truth.covariance)), np.full(10, 0.3)]
    )
    problem.recentre(natural)
    return problem, natural


def test_five_correlated_effects_equal_brute_force(five_equations):
    problem, natural = five_equations
    assert max(len(group.effects) for group in problem.layout.groups) == 5
    expected = brute_force.by_subject(
        problem.design,
        natural[problem.coefficients],
        problem.covariance(natural),
        brute_force.normal_grid(5, 13),
    )
    np.testing.assert_allclose(
        problem.at_level(FINEST).likelihood.by_subject(problem.point(natural)), expected, atol=3e-4
    )


def assert_gradient(density, at, steps):
    numeric = [(density(at + step)[0] - density(at - step)[0]) / 2 for step in np.diag(steps)]
    np.testing.assert_allclose(density(at)[1] * steps, numeric, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("degree", [curves.EXACT, curves.ROUGH, curves.CLOSE])
@pytest.mark.parametrize("shift", [-1.5, 1.5])
@pytest.mark.parametrize("name", MODELS)
def test_gradient_equals_finite_differences(name, shift, degree):
    problem, natural = placed(name, shift)
    rule = problem.corrected(problem.at_level(0, degree), problem.at_level(3), [problem.centre])
    assert_gradient(lambda x: problem.log_likelihood(x, rule), natural, np.full(problem.size, 1e-5))


@pytest.mark.parametrize("level", [0, 3])
def test_gradient_with_five_effects(five_equations, level):
    problem, natural = five_equations
    sizes = np.concatenate([*(np.abs(e.matrix).max(axis=0) for e in problem.design.equations), np.ones(15)])
    rule = problem.at_level(level)
    assert_gradient(lambda x: problem.log_likelihood(x, rule), natural, 1e-5 / sizes)


def test_a_six_month_record_equals_its_six_monthly_rows(cohort):
    grouped, natural = papers_problem(cohort)
    monthly = mp.expand(cohort, width=1)
    monthly = problem_of(grouped.design.spec, monthly.assign(t=(monthly["t"] - 1) // 6 + 1))
    assert len(monthly.design.source.frame) > 4 * len(grouped.design.source.frame)
    results = []
    for problem in (grouped, monthly):
        problem.recentre(natural)
        results.append(problem.log_likelihood(natural, problem.at_level(3, curves.EXACT)))
    assert results[0][0] == pytest.approx(results[1][0], abs=1e-7)
    np.testing.assert_allclose(results[0][1], results[1][1], rtol=1e-6, atol=1e-6)


def test_drawn_effects_have_the_posteriors_moments():
    problem, natural = placed("competing", 0)
    point, covariance = problem.point(natural), problem.covariance(natural)
    rule, rng = problem.at_level(3).likelihood, np.random.default_rng(0)
    draws = np.array([rule.draw_effects(point, rng) for _ in range(2000)])
    # Moving an intercept moves the effect, so a posterior mean is the covariance times the score.
    intercepts = [k for k, (_, term) in enumerate(problem.design.terms) if term == "Intercept"]
    grid, steps = brute_force.normal_grid(3, 20), 1e-5 * np.eye(len(point.coefficients))[intercepts]
    values = [
        [
            brute_force.by_subject(problem.design, point.coefficients + s * step, covariance, grid)
            for s in (1, -1)
        ]
        for step in steps
    ]
    expected = (covariance @ np.array([(up - down) / 2e-5 for up, down in values])).T
    assert (np.abs(draws.mean(axis=0) - expected) < 4.5 * draws.std(axis=0) / np.sqrt(len(draws))).all()


@pytest.mark.parametrize("n", [1, 2, 3, 5, 8])
@pytest.mark.parametrize("level", [0, 1, 2, 4])
def test_every_rule_has_the_normals_first_moments(n, level):
    rule = rule_bank(n, level, 1)[0][0]
    nodes, weights = rule[:n], np.exp(rule[n] - (rule[:n] ** 2).sum(axis=0) / 2)
    assert len(weights) == node_count(n, level)
    np.testing.assert_allclose(weights.sum(axis=0), 1)
    np.testing.assert_allclose((weights * nodes).sum(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(np.einsum("jl,ajl,bjl->lab", weights, nodes, nodes) - np.eye(n), 0, atol=1e-9)


def test_the_vine_gives_the_lkj_prior():
    vine, rng = Vine([[0, 1, 2, 3]]), np.random.default_rng(0)
    shapes = vine.beta_shapes(2.0)
    draws = np.array([vine.correlation(2 * rng.beta(shapes, shapes) - 1) for _ in range(4000)])
    for i, j in vine.pairs:  # under LKJ(2) in four dimensions, every correlation is Beta(3, 3)
        assert kstest((draws[:, i, j] + 1) / 2, "beta", (3, 3)).pvalue > 0.001


def test_vector_exp_and_log():
    @numba.njit
    def both(x, powers, logs):
        for i in range(len(x) // simd.LANES):
            simd.put(powers, i, simd.exp(simd.get(x, i)))
            simd.put(logs, i, simd.log(simd.get(powers, i)))

    x = np.concatenate([np.linspace(-690, 690, 1600), np.linspace(-1, 1, 1599), [np.nan]])
    powers, logs = np.empty_like(x), np.empty_like(x)
    both(x, powers, logs)
    np.testing.assert_allclose(powers, np.exp(x), rtol=2e-13)
    np.testing.assert_allclose(logs, np.log(powers), rtol=1e-14, atol=1e-13)


@pytest.mark.parametrize("kind", [curves.LOGIT, curves.SURVIVED, curves.FAILED])
@pytest.mark.parametrize("degree", [curves.ROUGH, curves.CLOSE])
def test_far_outside_its_range_a_polynomial_lowers_the_likelihood(kind, degree):
    x = np.geomspace(100, 1e6, 50)
    approximate = x[:, None] ** np.arange(1, degree + 1) @ curves.polynomial(kind, degree)
    assert (approximate >= curves.curve_and_derivatives(kind, x)[0]).all()
