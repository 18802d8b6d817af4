"""What users of statsmodels, R and scikit-learn type."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.genmod import families
from statsmodels.iolib.summary2 import summary_col

import ngmm
from ngmm.sklearn import NGMMClassifier, NGMMRegressor

pytestmark = pytest.mark.filterwarnings("ignore:Overdispersion")


def test_without_random_terms_the_attributes_are_statsmodels():
    data, formula = ngmm.datasets.load("epilepsy"), "y ~ trt + lbase"
    ours, theirs = (
        ngmm.glmm(formula, data, "poisson"),
        smf.glm(formula, data, family=families.Poisson()).fit(),
    )
    assert (ours.df_model, ours.df_resid) == (theirs.df_model, theirs.df_resid)
    assert (ours.model.endog_names, ours.model.exog_names) == ("y", theirs.model.exog_names)
    np.testing.assert_array_equal(ours.model.exog, theirs.model.exog)
    np.testing.assert_array_equal(ours.model.endog, theirs.model.endog)
    np.testing.assert_allclose(ours.resid_pearson, theirs.resid_pearson, atol=1e-5)
    frames = [fit.get_prediction(data.tail(3)).summary_frame() for fit in (ours, theirs)]
    np.testing.assert_allclose(frames[0], frames[1][frames[0].columns], 1e-5)
    assert ours.f_test("lbase = 1").fvalue == pytest.approx(theirs.f_test("lbase = 1").fvalue, 1e-5)


def test_a_sandwich_of_counts_is_near_that_of_gee():
    data = ngmm.datasets.load("epilepsy")
    ours = ngmm.glmm("y ~ period + (1 | subject)", data, "poisson", cov_type="cluster")
    # Within subjects the random intercept acts as a fixed one, which has an independent sandwich.
    fixed = smf.glm(
        "y ~ period + C(subject)",
        data.groupby("subject").filter(lambda d: d.y.any()),
        family=families.Poisson(),
    )
    theirs = fixed.fit(
        cov_type="cluster",
        cov_kwds={"groups": fixed.data.frame.subject.astype(int), "use_correction": False},
    )
    assert ours.bse["period"] == pytest.approx(theirs.bse["period"] * (59 / 58) ** 0.5, rel=1e-3)


def test_summary_col_shows_each_fit(restricted):
    table = summary_col([restricted, restricted.update(". ~ . - arm:Days")]).tables[0]
    assert table.loc["Days"].iloc[0] == f"{restricted.params['Days']:.4f}"
    assert table.loc["arm[T.b]:Days"].iloc[1] == ""


@pytest.mark.parametrize(
    ("change", "formula"),
    [
        (". ~ . - Days", "Reaction ~ arm + (1 | Subject)"),
        ("~ . + shift - (1 | Subject)", "Reaction ~ arm + Days + shift"),
        ("log(.) ~ . - 1", "log(Reaction) ~ 0 + arm + Days + (1 | Subject)"),
    ],
)
def test_update_is_the_fit_of_the_changed_formula(trial, change, formula):
    found = ngmm.glmm("Reaction ~ arm + Days + (1 | Subject)", trial).update(change)
    assert (found.formula, found.llf) == (formula, pytest.approx(ngmm.glmm(formula, trial).llf))


def test_a_loaded_fit_is_updated_on_its_own_rows_or_asks_for_data(restricted, tmp_path):
    restricted.save(tmp_path / "fit")
    loaded = ngmm.load(tmp_path / "fit")
    assert loaded.update(". ~ . - arm:Days").llf == restricted.update(". ~ . - arm:Days").llf
    with pytest.raises(ngmm.DataError, match=r"no column 'age'. Pass update\(data"):
        loaded.update(". ~ . + age")


@pytest.mark.parametrize(
    ("name", "ours"),
    [
        ("weights", "var_weights="),
        ("REML", "reml="),
        ("nAGQ", "Quadrature"),
        ("ziformula", "zero_inflation="),
        ("dispformula", "dispersion="),
        ("groups", r"\(1 \| g\)"),
        ("famly", "family="),
    ],
)
def test_other_packages_arguments_are_errors_that_name_ours(trial, name, ours):
    with pytest.raises(TypeError, match=f"{name}=.*{ours}"):
        ngmm.glmm("Reaction ~ Days", trial, **{name: 1})


def test_a_regressor_in_a_searched_pipeline_is_the_plain_fit(trial):
    scale = make_column_transformer(
        (StandardScaler(), ["Days"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale, NGMMRegressor()).set_output(transform="pandas")
    formulas = ["1 + (1 | Subject)", "Days + (1 | Subject)"]
    x = trial[["Days", "Subject"]]
    search = GridSearchCV(pipeline, {"ngmmregressor__formula": formulas}, cv=3).fit(
        x, trial.Reaction
    )
    wanted = ngmm.glmm(f"Reaction ~ {formulas[1]}", trial).fittedvalues
    np.testing.assert_allclose(search.predict(x), wanted, 1e-6)


def test_a_classifier_gives_each_class_its_column(trial):
    x, slow = trial[["Days", "Subject"]], np.where(trial.Reaction > 290, "slow", "quick")
    model = NGMMClassifier("Days + (1 | Subject)")
    wanted = ngmm.glmm("y ~ Days + (1 | Subject)", x.assign(y=slow == "slow"), "binomial")
    np.testing.assert_allclose(model.fit(x, slow).predict_proba(x)[:, 1], wanted.fittedvalues)
    assert cross_val_score(model, x, slow, cv=2, scoring="roc_auc").min() > 0.6
    grades = pd.qcut(trial.Reaction, 3, ["quick", "middling", "slow"])
    assert NGMMClassifier("Days + (1 | Subject)", "ordinal").fit(x, grades).score(x, grades) > 0.6
    with pytest.raises(ngmm.DataError, match="set_output"):
        model.predict(x.to_numpy())
