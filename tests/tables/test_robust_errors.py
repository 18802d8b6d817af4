"""Robust errors where a plain sandwich or jackknife goes wrong."""

import numpy as np
import pytest

import ngmm
from benchmarks.intervals import simulate

SCREENS = ngmm.Training(ensemble=2)


@pytest.mark.parametrize(
    ("model", "family", "options"),
    [("student_t", "student_t", {}), ("poisson+zeros", "poisson", {"zero_inflation": "~ t"})],
)
def test_errors_beside_a_network_are_those_beside_the_true_curve(model, family, options):
    data = simulate(model, True, np.random.default_rng(3))
    neural, oracle = (
        ngmm.glmm(
            f"y ~ t + {f} + (1 | g)", data, family, cov_type="cluster", training=SCREENS, **options
        )
        for f in ("nn(x)", "sin(2 * x)")
    )
    # The jackknife adds about a tenth for leverage. The curvature of training took a third off.
    assert 0.95 < neural.bse["t"] / oracle.bse["t"] < 1.3
    for name, part in oracle.parts.items():
        assert (neural.parts[name].bse / part.bse).between(0.95, 1.3).all()


def test_a_coefficient_beside_an_average_with_the_glmm_is_not_overcorrected():
    data = simulate("student_t", True, np.random.default_rng(0))
    neural, oracle = (
        ngmm.glmm(f"y ~ t + {f} + (1 | g)", data, "student_t", training=SCREENS)
        for f in ("nn(x)", "sin(2 * x)")
    )
    assert neural.params["t"] == pytest.approx(oracle.params["t"], abs=oracle.bse["t"])


@pytest.mark.parametrize(
    ("family", "term"), [("gaussian", "x"), ("poisson", "x"), ("gaussian", "nn(x)")]
)
def test_only_what_rests_on_one_cluster_loses_its_error(family, term):
    data = simulate(family, False, np.random.default_rng(0))
    data["site"] = np.where(data.g == 0, "a", np.where(data.g % 2, "b", "c"))
    formula = f"y ~ site + t + {term} + (1 | g)"
    with pytest.warns(ngmm.ConvergenceWarning, match="rest on a single cluster"):
        fit = ngmm.glmm(formula, data, family, cov_type="cluster", training=SCREENS)
    without = ngmm.glmm(formula, data[data.g > 0], family, cov_type="cluster", training=SCREENS)
    assert fit.bse[["Intercept", "site[T.b]", "site[T.c]"]].isna().all()
    assert fit.means("site")["se"].isna().tolist() == [True, False, False]
    assert fit.anova()["pvalue"].isna().tolist() == [True, False, False]
    pairs = fit.contrasts("site", adjust="none")
    assert pairs["pvalue"].isna().tolist() == [True, True, False]
    assert pairs["se"].iloc[2] == pytest.approx(without.bse["site[T.c]"], rel=0.1)
