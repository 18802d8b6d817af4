"""Every method of a fit, on models that between them have each structure, part and trainer."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import ngmm
from ngmm.fitting.source import partition_objective
from tests.processes.panels import panel

pytestmark = pytest.mark.filterwarnings(
    "ignore::ngmm.DataWarning", "ignore::ngmm.ConvergenceWarning"
)
D, LABELS = panel(), np.arange(1, 28)
NEW = D.head(5).assign(day=lambda d: d.day + 3, east=lambda d: d.east + 0.3, g=[1, 2, 26, 99, 4])
PEDIGREE = ngmm.Pedigree(pd.DataFrame({"id": LABELS, "sire": LABELS // 3, "dam": LABELS // 5}))
KNOWN = ngmm.Known(0.6 ** np.abs(np.subtract.outer(LABELS, LABELS)), labels=LABELS)
AREAS = ngmm.Neighbours(pd.DataFrame({"a": LABELS[1:], "b": LABELS[:-1]}))
ADAM, SMALL = ngmm.Training(trainer="adam", epochs=2, ensemble=1), ngmm.Training(ensemble=1)
ADJUSTED = {"reml": True, "cov_type": "kenward-roger"}
MODELS = [
    ("y ~ x + matern(day | g)", ADJUSTED),
    ("count ~ x + ar1(visit | g)", {"family": "negative_binomial", "cov_type": "cluster"}),
    ("yes ~ x + matern(east, north | arm, nu=1.5, sphere=True)", {"family": "binomial"}),
    ("amount ~ x", {"family": "gamma", "hurdle": "~ ou(day | g)"}),
    ("y ~ nn(x, hidden=3) + ou(day | g, scale=nn(z, hidden=2))", {"training": SMALL}),
    ("y ~ x", {"residual": "csh(visit | arm/g)", "dispersion": "~ z", **ADJUSTED}),
    ("positive ~ x", {"family": "lognormal", "residual": "us(t | g)"}),
    ("y ~ nn(x) + (1 | g)", {"residual": "ou(day | g)", "training": ADAM}),
    ("y ~ x + (1 | g) + ar1(t | g)", {"random": {"g": PEDIGREE}, "reml": True}),
    ("y ~ nn(x, hidden=3) + (1 | g)", {"random": {"g": KNOWN}, "training": SMALL}),
    ("count ~ x + (x || g)", {"family": "poisson", "random": {"g": AREAS}}),
]


@pytest.fixture(
    scope="module", params=MODELS, ids=[f"{x} {y.get('residual', '')}" for x, y in MODELS]
)
def fit(request):
    formula, options = request.param
    return ngmm.glmm(formula.replace("~", "~ arm +"), D, **options)


def is_finite(values):
    return np.isfinite(np.asarray(values, dtype=float)).all()


def test_tables_have_every_parameter(fit):
    summary, tidy = fit.summary(), fit.tidy()
    for form in (summary.as_text, summary.as_html, summary.as_latex, summary.as_markdown):
        assert "Coefficients" in form()
    assert max(map(len, summary.as_text().splitlines())) <= 80
    shares = fit.r2()
    assert 0 < shares["marginal"] <= shares["conditional"] < 1
    assert is_finite(fit.marginal_effects()["estimate"]) and is_finite(fit.effect("x")["estimate"])
    assert fit.contrasts("arm")["estimate"].item() == pytest.approx(-fit.params["arm[T.b]"])
    assert "arm" in fit.anova().index and "could not" not in " ".join(fit.check()["advice"])
    if fit.linear() is fit:
        assert len(tidy) == fit.edf - ("matern(day | g)" in fit.formula)  # nu has no row
        assert fit.bootstrap(1).shape[1] - len(tidy) in (0, 1)  # it always has the scale
    else:
        assert len(ngmm.compare(fit, fit.linear())) == 2
        assert fit.linear()._fit.model.priors.keys() >= fit._fit.model.layout.priors.keys()


def test_predictions_agree_with_their_draws(fit):
    for effects in ("posterior", "marginal", "zero"):
        predictive = fit.predictive(NEW, effects)
        errors = predictive.sample(1000, seed=0).mean(axis=0) - fit.predict(NEW, effects=effects)
        assert (errors.abs() < 4.5 * np.sqrt(predictive.var() / 1000)).all()
    assert is_finite(fit.simulate(2)) and 0.7 < fit.quantile_residuals().std() < 1.3
    for group, effects in fit.random_effects.items():
        assert is_finite(effects) and is_finite(fit.posterior(group).interval())
    if fit.reml:
        ratios = fit.predictive(NEW, parameters="uncertain").var() / fit.predictive(NEW).var()
        assert ratios.between(0.85, 3).all()


def test_a_copy_is_the_same_fit(fit, tmp_path):
    copies = [pickle.loads(pickle.dumps(fit))]
    for data in (True, False):
        fit.save(tmp_path / "fit.ngmm", data=data)
        copies.append(ngmm.load(tmp_path / "fit.ngmm"))
    for copy in copies:
        assert str(copy.summary()) == str(fit.summary())
        np.testing.assert_allclose(copy.predictive(NEW).var(), fit.predictive(NEW).var(), 1e-5)
        np.testing.assert_allclose(copy.predict(NEW), fit.predict(NEW), atol=1e-5)
    if len(fit.processes):
        plt.switch_backend("Agg")
        assert copies[-1].plot_processes(groups=D.arm[0] if "sphere" in fit.formula else 1).axes
        plt.close("all")


def test_an_objective_that_was_used_can_move_to_another_worker(fit):
    record = fit._fit
    objective = partition_objective(record.model, record.design, method="auto", constant=False)
    value = objective.evaluate(record.solution.params).value
    moved = pickle.loads(pickle.dumps(objective))
    assert moved.evaluate(record.solution.params).value == pytest.approx(value, abs=1e-3)
