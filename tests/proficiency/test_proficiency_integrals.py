"""The likelihood, posteriors and scores against sums over dense grids."""

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import ngmm
from ngmm.formula import learn
from ngmm.proficiency.family import FixedNodes, Lattice
from ngmm.proficiency.items import read_items
from ngmm.proficiency.joint import JointSource, Unknowns
from ngmm.proficiency.rasch import Answers, Rasch
from ngmm.proficiency.responses import read_scores, settle
from ngmm.proficiency.stacking import stack
from ngmm.proficiency.start import rough_difficulties, start

GAMMA, THETA = np.linspace(-8, 8, 161), np.linspace(-16, 16, 321)
STEP = 0.1
PAPER = ngmm.Quadrature(nodes=10, adaptive=False)


def means(fit, students, domain):
    return fit.params.at["Intercept", domain] + fit.params.at["x", domain] * students["x"]


def log_prior(fit, mean, domain):
    """(gamma, theta) the log probability of each cell of theta, given gamma."""
    tau, sigma = fit.domains.loc[domain, ["school_sd", "residual_sd"]]
    return norm.logpdf(THETA, mean + tau * GAMMA[:, None], sigma) + np.log(STEP)


@pytest.fixture(scope="module")
def grids(tiny, tiny_fit):
    """For each school and domain: the log joint over gamma, and each student's over theta too."""
    found, items = {}, tiny_fit.items
    for domain in ("math", "reading"):
        for school, rows in tiny.students.groupby("school"):
            each = {
                i: log_prior(tiny_fit, mean, domain) + tiny.loglik(i, domain, THETA, items)
                for i, mean in means(tiny_fit, rows, domain).items()
            }
            joint = sum(logsumexp(x, axis=1) for x in each.values()) + norm.logpdf(GAMMA)
            found[school, domain] = joint + np.log(STEP), each
    return found


def normalised(log):
    return np.exp(log - logsumexp(log, axis=-1, keepdims=True))


def test_likelihood_matches_brute_force(tiny_fit, grids):
    exact = sum(logsumexp(joint) for joint, _ in grids.values())
    assert abs(tiny_fit.llf - exact) < 1e-6
    assert 0 < tiny_fit.llf_error < 1e-5
    assert tiny_fit.edf == 4 + 2 + 1 + (7 - 1)


def test_posteriors_match_brute_force(tiny_fit, grids):
    mean, sd, draws = (
        tiny_fit.proficiency(),
        tiny_fit.proficiency_sd(),
        tiny_fit.plausible_values(600),
    )
    gaps = []
    for (school, domain), (joint, each) in grids.items():
        effect = tiny_fit.domains.at[domain, "school_sd"] * normalised(joint) @ GAMMA
        assert tiny_fit.random_effects["school"].at[school, domain] == pytest.approx(
            effect, abs=1e-6
        )
        for student, own in each.items():
            shares = normalised(joint) @ normalised(own)
            centre = shares @ THETA
            assert mean.at[student, domain] == pytest.approx(centre, abs=1e-6)
            assert sd.at[student, domain] ** 2 == pytest.approx(
                shares @ (THETA - centre) ** 2, abs=1e-5
            )
            gaps.append(np.interp(draws.loc[student, domain], THETA + STEP / 2, shares.cumsum()))
    levels = [0.01, 0.1, 0.5, 0.9, 0.99]
    np.testing.assert_allclose(np.quantile(gaps, levels), levels, atol=0.007)


def test_scores_of_seen_and_new_schools_match_brute_force(tiny, tiny_fit, grids, log_chances):
    students = tiny.students[2:14].assign(school=[0, 0, 3, 5, 7, 7, 99, 99, 100, None, None, 2])
    found, items = tiny_fit.score(students, tiny.responses[2:14]), tiny_fit.items
    for domain in ("math", "reading"):
        loglik, hits = 0.0, []
        for i, mean in means(tiny_fit, students, domain).items():
            joint, _ = grids.get((students.at[i, "school"], domain), (norm.logpdf(GAMMA), None))
            before = normalised(joint) @ np.exp(log_prior(tiny_fit, mean, domain))
            loglik += np.log(before @ np.exp(tiny.loglik(i, domain, THETA, items)))
            for item in items[items["domain"] == domain].itertuples():
                chances = before @ np.exp(log_chances(THETA, np.array([item.delta1, item.delta2])))
                if not np.isnan(score := tiny.responses.at[i, item.item]):
                    hits.append(score == chances.argmax())
        assert found.at[domain, "nll"] == pytest.approx(-loglik / len(hits), abs=1e-7)
        assert found.at[domain, "accuracy"] == pytest.approx(np.mean(hits))


def test_papers_rule_is_ten_fixed_nodes_at_both_levels(simulate):
    data = simulate(5, 10, 12)
    with pytest.warns(ngmm.ConvergenceWarning, match="may be off by"):
        fit = data.fit(method=PAPER)
    nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    log_weights, total = np.log(weights / weights.sum()), 0.0
    for domain, (tau, sigma) in fit.domains[["school_sd", "residual_sd"]].iterrows():
        for _, rows in data.students.groupby("school"):
            joint = log_weights.copy()
            for i, mean in means(fit, rows, domain).items():
                theta = mean + tau * nodes[:, None] + sigma * nodes
                joint += logsumexp(data.loglik(i, domain, theta, data.items) + log_weights, axis=1)
            total += logsumexp(joint)
    assert fit.llf == pytest.approx(total, abs=1e-6)


def test_full_covariance_matches_brute_force(simulate):
    data = simulate(1, 40, 6, seed=1, school_sd=(0, 0), sd=1.0, correlation=0.6)
    fit = data.fit("~ x", items=data.hiding(["m1", "r0"]), covariance="full")
    theta, items, total = THETA[80:-80], fit.items, 0.0
    plane = np.stack(np.meshgrid(theta, theta, indexing="ij"), axis=2)
    proficiency = fit.proficiency()
    for i, x in data.students["x"].items():
        joint = multivariate_normal([1, x] @ fit.params.to_numpy(), fit.cov_resid).logpdf(plane)
        joint += data.loglik(i, "math", theta, items)[:, None] + data.loglik(
            i, "reading", theta, items
        )
        total += logsumexp(joint) + 2 * np.log(STEP)
        centre = normalised(joint.ravel()) @ plane.reshape(-1, 2)
        np.testing.assert_allclose(proficiency.loc[i], centre, atol=1e-5)
    assert abs(fit.llf - total) <= fit.llf_error < 1e-3


@pytest.mark.parametrize(
    ("variance", "count", "steps"), [(1e-4, 30, 1), (0.5, 300, 1), (25, 2, 1), (1, 6, 9)]
)
def test_kernel_is_exact_for_any_test_length_and_variance(variance, count, steps, log_chances):
    rng = np.random.default_rng(0)
    deltas = rng.normal(size=(count, steps))
    table = {
        "item": range(count),
        "domain": "d",
        **{f"delta{m}": x for m, x in enumerate(deltas.T, 1)},
    }
    scores = np.stack([np.zeros(count), np.full(count, steps), rng.integers(steps + 1, size=count)])
    items, scores, _ = settle(read_items(table), scores.astype(np.int8))
    family = Lattice(Rasch(items, Answers(items, scores)))
    eta = np.array([-7.1, -1.3, 0.11, 2.6, 9.0])
    found = family.marginal(torch.arange(3)[:, None], torch.tensor(eta).expand(3, -1), variance, 0)[
        0
    ]
    noise = np.linspace(-25, 25, 1001)
    theta = eta[:, None] + variance**0.5 * noise
    chances = np.stack([log_chances(theta, own) for own in deltas])
    for row, own in enumerate(scores):
        joint = chances[np.arange(count), ..., own].sum(axis=0) + norm.logpdf(noise)
        np.testing.assert_allclose(found[row], logsumexp(joint, axis=1) + np.log(0.05), atol=2e-6)


@pytest.mark.parametrize(
    ("formula", "method", "full"),
    [
        ("~ x", "auto", False),
        ("~ x", ngmm.Quadrature(nodes=20), True),
        ("~ x + (1 | school)", "auto", False),
        ("~ x + (1 | school)", PAPER, False),
        ("~ x + (x | school)", "auto", False),
    ],
)
def test_derivatives_match_finite_differences(tiny, formula, method, full):
    listed = read_items(tiny.hiding(["m0", *tiny.names("reading")]))
    items, scores, _ = settle(listed, read_scores(tiny.responses, tiny.students, listed))
    encoder, design, _ = learn(formula, tiny.students, None)
    unknowns = Unknowns.centred(rough_difficulties(items, scores), items.unknown, np.array([1]))
    rasch = Rasch(unknowns.items, Answers(items, scores))
    family = FixedNodes(rasch, 1 if full else 10) if full or method == PAPER else Lattice(rasch)
    model, params = start(encoder.layout, design, family, full)
    objective = JointSource(model.layout, stack(design, 2, full), unknowns).objective(model, method)
    rng = np.random.default_rng(0)
    params = torch.cat([params, params.new_zeros(unknowns.size)])
    params += torch.tensor(rng.normal(0, 0.1, len(params)))
    here, direction = objective.evaluate(params), torch.tensor(rng.normal(size=len(params)))
    ahead, behind = (objective.evaluate(params + h * direction, False) for h in (1e-4, -1e-4))
    assert (ahead.value - behind.value) / 2e-4 == pytest.approx(
        float(here.gradient @ direction), abs=1e-3
    )
    change = (behind.gradient - ahead.gradient) / 2e-4
    np.testing.assert_allclose(here.information @ direction, change, rtol=2e-3, atol=0.02)
