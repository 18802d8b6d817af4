"""Whether the random effects are as their prior says: normal, and unrelated to the inputs."""

import numpy as np
import torch
from scipy import linalg, special

from ngmm.fitting.estimate import Estimate
from ngmm.fitting.learned.evidence import Evidence
from ngmm.fitting.learned.shape import fit_shape, widened
from ngmm.fitting.objectives.objective import constant_loadings
from ngmm.formula import Design, Encoder
from ngmm.likelihood.base import Tangents
from ngmm.likelihood.choice import choose_integrator
from ngmm.priors.centre import group_averages
from ngmm.priors.learned import Learned
from ngmm.results.checks.remedies import Remedies, advised
from ngmm.results.checks.residual_tests import Check
from ngmm.terms.group_inputs import NETWORKS, row_inputs

_FEWEST_GROUPS, _MOST_GROUPS = 12, 5000  # for a test; and that Shapiro and Wilk's takes
_GROUPS_AN_INPUT = 3  # with fewer, the inputs' averages are not all tested
_SHARE = 0.05  # of the variance between groups
_DISTANCE = 0.4  # from the normal: a skewness of 0.4, or an excess kurtosis of 0.8
_COLLINEAR = 1e-7  # of a column's information, once the model's own columns are taken out


def between(
    estimate: Estimate,
    encoder: Encoder,
    rows: Design,
    all_rows: Design,
    factors: list[str],
    remedies: Remedies,
) -> Check:
    """Rao's score test of Mundlak's terms, beside lines in every input; the worst factor.

    The statistic is about the share of the variance between groups that those terms would explain.
    """
    model, params = estimate.solution.model, estimate.solution.params
    names, every = row_inputs(model, params, all_rows) if factors else ([], np.empty((0, 0)))
    terms = [_term(name, encoder) for name in names]
    tested, found = [j for j, term in enumerate(terms) if term], []
    for factor in factors if tested else ():
        groups, codes = len(np.unique(rows.codes[factor])), all_rows.codes[factor]
        averages, count = group_averages(every[:, tested], codes, all_rows.count)
        varies = np.ptp(averages[count.any(axis=1)], axis=0) > 1e-9 * np.abs(averages).max(axis=0)
        varies &= ~np.isclose(every[:, tested], averages[codes], rtol=1e-12, atol=0).all(axis=0)
        own = np.flatnonzero(varies)[: groups // _GROUPS_AN_INPUT]
        if groups < _FEWEST_GROUPS or not len(own):
            continue
        lines = row_inputs(model, params, rows)[1][:, [x != NETWORKS for x in names]]
        score, information = _efficient(estimate, rows, lines, averages[rows.codes[factor]][:, own])
        sizes, axes = np.linalg.eigh(information)
        if not (df := int((is_kept := sizes > _COLLINEAR).sum())):
            continue
        statistic = float(((score @ axes)[is_kept] ** 2 / sizes[is_kept]).sum())
        worst = np.argmax(score**2 / information.diagonal().clip(min=_COLLINEAR))
        share = min(max(statistic - df, 0) / groups, 1.0)
        found.append((special.chdtrc(df, statistic), share, factor, terms[tested[own[worst]]]))
    if not found:
        return Check()
    pvalue, share, factor, term = min(found)
    group = ":".join(x.expression.text for x in encoder.plan.groupings[factor].variables)
    advice = (
        f"The effects of '{factor}' depend on the groups' average inputs, most of all {term}, so "
        "slopes mix what holds within groups with what holds between them. For coefficients, try "
        f"{remedies.added(f'mean({term} | {group})')}."
    )
    advice += "".join(f" For new groups, try {call}." for call in remedies.learned(factor))
    return Check.of(share, min(float(pvalue) * len(found), 1.0), share > _SHARE, advice)


def normality(draws: dict[str, np.ndarray], evidence: Evidence | None, remedies: Remedies) -> Check:
    """Shapiro and Wilk's test of one posterior draw of each factor's intercepts; the worst factor.

    Where groups say little, a draw is mostly the prior's. So with the `evidence` of a lone factor,
    the test is the likelihood ratio of two normals against one. The statistic is Jarque and Bera's
    distance from the normal: the root of skewness^2 + (excess kurtosis / 2)^2.
    """
    from scipy import stats

    found = []
    for factor, values in draws.items():
        if len(values := values[~np.isnan(values)][:_MOST_GROUPS]) < _FEWEST_GROUPS:
            continue
        own = stats.shapiro(values).pvalue, stats.skew(values), stats.kurtosis(values)
        pvalue, skewness, kurtosis = own if evidence is None else _against_mixture(evidence)
        found.append((pvalue, skewness, kurtosis, factor))
    if not found:
        return Check()
    pvalue, skewness, kurtosis, factor = min(found)
    advice = (
        f"The effects of '{factor}' are not normal, so predictions for new groups may be off. "
        + advised(remedies.learned(factor), "Look at them with fit.plot_random_effects().")
    )
    distance = float(np.hypot(skewness, kurtosis / 2))
    return Check.of(distance, min(float(pvalue) * len(found), 1.0), distance > _DISTANCE, advice)


def _against_mixture(evidence: Evidence) -> tuple[float, float, float]:
    """Return the p-value of one normal, and the skewness and excess kurtosis of the best two."""
    normal = fit_shape(evidence, None, np.zeros((3, 1)))
    mixture = widened(evidence, None, normal)
    prior = Learned(mixture.count)
    found = prior.components(torch.from_numpy(mixture.params()))
    pvalue = special.chdtrc(prior.size, 2 * max(mixture.value - normal.value, 0))
    return float(pvalue), found.moment(3), found.moment(4) - 3


def _term(name: str, encoder: Encoder) -> str:
    """Return the variable behind a column, as `mean(x | g)` would take it; or nothing."""
    for variable in (x for block in encoder.plan.blocks(random=False) for x in block.variables):
        is_level = variable.levels is not None and name.startswith(f"{variable.name}[")
        expression = variable.expression
        if not expression.means and (name == variable.name or (is_level and "]:" not in name)):
            return expression.text
    return ""


def _efficient(
    estimate: Estimate, rows: Design, lines: np.ndarray, added: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the score and information of added columns, beyond what the lines account for."""
    model, params = estimate.solution.model, estimate.solution.params
    lines, added = (np.nan_to_num(x - np.nanmean(x, axis=0)) for x in (lines, added))
    sizes = np.linalg.norm(lines, axis=0).clip(min=1e-300)
    basis = linalg.orth(
        np.column_stack([np.ones(len(rows)) / len(rows) ** 0.5, lines / sizes]), 1e-9
    )
    columns = torch.from_numpy(np.column_stack([basis, added]))
    data, predictor = model.observations(rows), model.predictor(params, model.prepare(rows))
    empty = [0] * (len(data.parts) + len(predictor.others))
    tangents = Tangents(columns, (columns.shape[1], *empty), tuple(predictor.others))
    method, constant = estimate.settings.method, constant_loadings(model, rows)
    integrator = choose_integrator(method, model.density, data, constant)
    integral = integrator.integrate(predictor, tangents, coarse=True)
    assert integral.information is not None
    whole = integral.information[: columns.shape[1], : columns.shape[1]].numpy()
    score, old = (integral.fixed_score @ columns).numpy(), basis.shape[1]
    follow = np.linalg.lstsq(whole[:old, :old], whole[:old, old:])[0].T
    scale = np.abs(whole.diagonal()[old:]).clip(min=1e-300) ** -0.5
    information = whole[old:, old:] - follow @ whole[:old, old:]
    return (score[old:] - follow @ score[:old]) * scale, information * scale * scale[:, None]
