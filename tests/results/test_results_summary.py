import copy
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ngmm
from ngmm.results import NGMMResults


def numbers(summary, start):
    """The numbers on the last line above the notes that starts so."""
    lines = summary.as_text().partition("\nNotes:")[0].splitlines()
    line = [x for x in lines if x.strip().startswith(start)][-1]
    return [float(x) for x in re.findall(r"(?<= )-?\d+\.?\d*(?:e[+-]\d+)?(?= |$)", line)]


def altered(fit, **changes):
    estimate = replace(fit._fit.estimate, solution=replace(fit._solution, **changes))
    if "covariance" in changes:
        estimate = replace(estimate, covariance=None)
    return NGMMResults(estimate, fit._encoder, fit._fit.table)


def test_attributes_match_mixedlm(sleep, slopes):
    theirs = smf.mixedlm("Reaction ~ Days", sleep, groups="Subject", re_formula="~Days")
    theirs = theirs.fit(reml=False)
    assert (slopes.aic, slopes.bic) == pytest.approx((theirs.aic, theirs.bic), abs=1e-3)
    np.testing.assert_allclose(slopes.conf_int(0.1), theirs.conf_int(0.1)[:2], rtol=1e-3)
    np.testing.assert_allclose(slopes.cov_re["Subject"], theirs.cov_re, rtol=1e-2)
    np.testing.assert_allclose(slopes.fittedvalues, theirs.fittedvalues, atol=0.02)
    np.testing.assert_allclose(slopes.resid, theirs.resid, atol=0.02)
    assert (slopes.nobs, slopes.n_groups) == (180, {"Subject": 18})


def test_summary_prints_the_published_sleepstudy_figures(slopes):
    summary = slopes.summary()
    assert numbers(summary, "Subject") == pytest.approx([23.78], abs=0.01)
    assert numbers(summary, "Residual") == pytest.approx([25.59], abs=0.01)
    assert numbers(summary, "Days")[:3] == pytest.approx([10.47, 1.50, 6.97], abs=0.01)
    assert re.search(r"Days +5\.717 +0\.08", summary.as_text())
    # These data have an outlier of five standard deviations, and each day resembles the last.
    notes = re.findall(r"\n  - ([^:\n]*)", summary.as_text())
    assert notes == ["Heavy tails", "Correlated rows"]


def test_reml_summary_has_degrees_of_freedom(sleep):
    summary = ngmm.glmm("Reaction ~ Days + (Days | Subject)", sleep, reml=True).summary()
    assert numbers(summary, "Days")[2] == 17  # one less than the subjects, as the data are balanced
    assert "Satterthwaite" in summary.as_text()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_coefficients_of_any_size_keep_their_digits(sleep, unit):
    fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep.assign(Days=sleep["Days"] * unit))
    assert numbers(fit.summary(), "Days")[0] * unit == pytest.approx(10.467, rel=1e-3)
    assert numbers(fit.summary(), "Intercept")[0] == pytest.approx(251.4, rel=1e-3)


def test_long_names_stay_within_eighty_columns(made_up):
    long = "a_very_long_name_" * 4
    data = made_up.rename(columns={"x": long, "g": "g" + long})
    fit = ngmm.glmm(f"y ~ {long} * f + ({long} | g{long})", data)
    assert max(map(len, fit.summary().as_text().splitlines())) <= 80


def test_labels_are_escaped_in_every_form(made_up):
    label = "x<b>$1_|%&\\x\x1b"
    summary = ngmm.glmm("y ~ f + (1 | g)", made_up.replace({"f": {"b": label}})).summary()
    assert "x<b>$1_|%&\\x" in summary.as_text() and "\x1b" not in summary.as_text()
    assert "x&lt;b&gt;$1_|%&amp;" in summary.as_html()
    assert r"x\textless{}b\textgreater{}\$1\_\textbar{}\%\&\textbackslash{}x" in summary.as_latex()
    assert r"x&lt;b&gt;\$1\_\|%&amp;\\x" in summary.as_markdown()


def test_zero_variance_is_called_singular_and_printed_as_zero():
    fit = ngmm.glmm("Yield ~ 1 + (1 | Batch)", ngmm.datasets.load("dyestuff2"))
    assert "singular fit" in fit.summary().as_text()
    assert numbers(fit.summary(), "Batch") == [0]


def test_summary_repeats_doubts_and_counts_dropped_rows(sleep):
    fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep.assign(Days=sleep["Days"].shift(7)))
    text = altered(fit, doubts=("The search stalled.",)).summary().as_text()
    assert "Warning: The search stalled." in text
    assert re.search(r"\b7 .*rows", text.partition("Notes")[2])


def test_no_standard_errors_are_printed_without_a_covariance(slopes):
    fit = altered(slopes, covariance=None)
    assert fit.bse.isna().all() and fit.pvalues.isna().all()
    assert numbers(fit.summary(), "Days") == pytest.approx([10.5], abs=0.05)
    assert "standard errors" in fit.summary().as_text()
    assert fit.effect("Days")["se"].isna().all()
    with pytest.raises(ValueError, match="no valid standard errors"):
        fit.t_test("Days = 0")


def test_separated_fit_says_so_first_and_prints_no_tests(made_up):
    with pytest.warns(ngmm.ConvergenceWarning):
        fit = ngmm.glmm("hit ~ x", made_up.assign(hit=made_up["x"] > 0), family="binomial")
    head, _, rest = fit.summary().as_text().partition("\n\n")
    assert "not converged" in head and "Std. error" not in rest


def test_summary_has_a_line_for_the_network(neural):
    linear_edf = len(neural.params) + 2
    assert 3 < numbers(neural.summary(), "nn(x, w)")[-1] < neural.edf - linear_edf + 0.1


def test_changing_an_output_leaves_the_fit_alone(slopes):
    before, params, covariance = slopes.summary().as_text(), slopes.params, slopes.cov_params()
    params.iloc[:], covariance.iloc[:] = 0.0, 0.0
    assert slopes.summary().as_text() == before


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_results_survive_copying(neural, clone):
    fitted, twin = neural.fittedvalues, clone(neural)
    assert twin.summary().as_text() == neural.summary().as_text()
    pd.testing.assert_series_equal(twin.fittedvalues, fitted)


def test_without_its_rows_a_fit_predicts_and_explains_the_rest(sleep, slopes):
    bare = copy.deepcopy(NGMMResults._from_state(slopes._state(data=False)))
    assert bare.summary().as_text() == slopes.summary().as_text()
    np.testing.assert_allclose(bare.predict(sleep), slopes.fittedvalues)
    np.testing.assert_allclose(bare.random_effects["Subject"], slopes.random_effects["Subject"])
    for name in ("predict", "icc", "r2", "bootstrap", "marginal_effects", "plot_effects"):
        with pytest.raises(ValueError, match=rf"data=False.*{name}\(\)"):
            getattr(bare, name)()


def test_latex_has_commands_for_symbols_and_names_what_needs_a_font():
    def latex(label):
        data = {"y": [1.0, 2, 4, 3], "f": ["A", label] * 2}
        return ngmm.glmm("y ~ f", data).summary().as_latex()

    plain = latex("α≥5 m² Dvořák")
    assert plain.isascii() and r"$\alpha$$\geq$5 m\textsuperscript{2} Dvo\v{r}\'{a}k" in plain
    first, rest = latex("東京").split("\n", 1)
    assert first.startswith("% Compile with LuaLaTeX") and first.endswith("東京") and "東京" in rest
