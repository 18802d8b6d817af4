"""No table of a fit that cannot be trusted looks like one that can."""

import numpy as np
import pandas as pd
import pytest

import ngmm
from tests.tables.designs import frame

DATA = frame(0)


@pytest.fixture(scope="module")
def separated():
    data = DATA.assign(count=DATA["count"] * (DATA.a != "r"))
    with pytest.warns(ngmm.ConvergenceWarning, match="Separation"):
        return ngmm.glmm("count ~ a + x + (1 | g)", data, "poisson")


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.anova(),
        lambda fit: fit.means("a"),
        lambda fit: fit.contrasts("a"),
        lambda fit: fit.trends("x"),
        lambda fit: fit.tidy(),
        lambda fit: ngmm.compare(fit),
    ],
)
def test_a_table_names_the_separation_and_withholds_its_wald_tests(separated, call):
    table = call(separated)
    assert "Separation" in str(table)
    assert "pvalue" not in table or table["pvalue"].isna().all()


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.conf_int(),
        lambda fit: fit.t_test("x = 0"),
        lambda fit: fit.wald_test("x = 0"),
        lambda fit: fit.f_test("x = 0"),
        lambda fit: fit.effect("a"),
        lambda fit: fit.marginal_effects(),
        lambda fit: fit.get_prediction(),
    ],
)
def test_a_result_with_no_place_for_notes_warns(separated, call):
    with pytest.warns(ngmm.ConvergenceWarning, match="Separation"):
        call(separated)


def test_a_check_that_raises_is_reported_and_the_fit_is_still_saved(tmp_path):
    class Unfinished(ngmm.Gaussian):
        def distribution(self, mean, weight, dispersion):
            raise RuntimeError("no distribution yet")

    fit = ngmm.glmm("y ~ a + (1 | g)", DATA, Unfinished())
    assert fit.check()["pvalue"].notna().tolist()[:5] == [True, False, False, False, False]
    fit.save(tmp_path / "fit", data=False)
    for each in (fit, ngmm.load(tmp_path / "fit", family=Unfinished())):
        text = " ".join(str(each.summary()).split())
        assert "failed to run, with RuntimeError: no distribution yet" in text


def test_the_correlation_is_that_of_the_rows_that_have_neighbours():
    """Groups of one row, with small residuals, once took the statistic past 1."""
    rng = np.random.default_rng(0)
    g = np.r_[np.zeros(300, int), np.arange(1, 901)]
    y = np.r_[3 * np.sin(np.arange(300) / 10), 0.3 * rng.normal(size=900)]
    found = ngmm.glmm("y ~ (1 | g)", pd.DataFrame({"g": g, "y": y})).check()
    assert found.loc["correlation", "statistic"] == pytest.approx(np.cos(0.1), abs=0.005)
