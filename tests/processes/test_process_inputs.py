"""Times and places as users bring them: the same fit as from clean data, or a clear error."""

import numpy as np
import pandas as pd
import pytest

import ngmm
from tests.processes.panels import panel

pytestmark = pytest.mark.filterwarnings("ignore::ngmm.DataWarning")


def fitted(term, d):
    """A term in quotes is `residual=`."""
    if term.startswith("'"):
        return ngmm.glmm("y ~ x", d, residual=term.strip("'"))
    return ngmm.glmm(f"y ~ x + {term}", d)


def text(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    "term", ["ar1(t | g)", "matern(day | g)", "'toep(t | g)'", "'ou(day | g)'"]
)
def test_the_order_of_rows_and_the_labels_of_groups_do_not_matter(term):
    d = panel()
    d = d[(d.g > 3) | ~d.g.duplicated()]  # three groups have one row
    tidy = d.sort_values(["g", "t"]).assign(g=lambda x: "p" + (99 - x.g).astype(str))
    assert fitted(term, d).llf == pytest.approx(fitted(term, tidy).llf, abs=1e-6)


def test_a_missed_visit_is_a_gap():
    fit = fitted("'ar1(t | g)'", panel().query("t != 2"))
    cov = fit.residual_cov
    assert cov.loc[1, 3] / cov.loc[1, 1] == pytest.approx((cov.loc[0, 1] / cov.loc[0, 0]) ** 2)


@pytest.mark.parametrize("term", ["ar1(t | g)", "'ar1h(t | g)'"])
def test_visits_as_text_go_by_their_numbers_or_their_categories(term):
    d, words = panel(), ["start", "early", "middle", "late", "end"]
    expected, weeks = fitted(term, d).llf, fitted(term, d.assign(t=d.visit))
    assert weeks.llf == pytest.approx(expected, abs=1e-6)
    assert "Week 0, Week 4, Week 8, Week 12, Week 16" in text(weeks)
    ordered = d.assign(t=pd.Categorical.from_codes(d.t, words, ordered=True))
    assert fitted(term, ordered).llf == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ngmm.DataError, match="needs the order of the visits"):
        fitted(term, ordered.astype({"t": str}))


def test_repeated_times_share_a_process_and_are_refused_as_residuals():
    d = panel()
    d = pd.concat([d, d.head(1).assign(y=0.0)], ignore_index=True)
    means = fitted("ar1(t | g)", d).fittedvalues
    assert means.iloc[0] == pytest.approx(means.iloc[-1])
    with pytest.raises(ngmm.DataError, match=f"(?=.*g = {d.g[0]})(?=.*t = {d.t[0]})"):
        fitted("'us(t | g)'", d)


@pytest.mark.parametrize(("unit", "zone"), [("s", None), ("ns", "Asia/Tokyo"), ("ms", "UTC")])
def test_dates_are_counted_in_days(unit, zone):
    d = panel()
    dates = (pd.Timestamp("2024-02-27", tz=zone) + pd.to_timedelta(d.t, "D")).dt.as_unit(unit)
    fit = fitted("ou(t | g)", d.assign(t=dates))
    pd.testing.assert_frame_equal(fit.processes, fitted("ou(t | g)", d).processes, rtol=1e-4)
    assert " days " in text(fit)
    times = fitted("'ar1(t | g)'", d.assign(t=dates)).residual_cov.index
    assert list(times) == sorted(set(dates))


def test_years_and_metres_in_the_millions_give_the_same_fit():
    d = panel()
    far = d.assign(t=d.t + 2024, east=5e6 + 1e3 * d.east, north=4e6 + 1e3 * d.north)
    for term in ("ar1(t | g)", "matern(east, north, nu=1.5)"):
        assert fitted(term, far).llf == pytest.approx(fitted(term, d).llf, abs=1e-5)


@pytest.mark.parametrize("term", ["ar1(day | g)", "'ar1h(day | g)'"])
def test_fractions_of_a_step_are_sent_to_ou(term):
    with pytest.raises(ngmm.DataError, match=r"Use ou\(\)"):
        fitted(term, panel())


def test_degrees_far_from_the_equator_get_a_note_unless_on_the_sphere():
    d = panel().assign(lon=lambda x: 10 + x.east, lat=lambda x: 55 + x.north)
    assert "look like degrees" in text(fitted("matern(lon, lat, nu=0.5)", d))
    on_sphere = text(fitted("matern(lon, lat, nu=0.5, sphere=True)", d))
    assert "look like degrees" not in on_sphere and " km " in on_sphere


def test_correlations_at_their_limits_name_the_simpler_model():
    d, rng = panel(), np.random.default_rng(1)
    noise = rng.normal(size=len(d))
    noise -= pd.Series(noise).groupby(d.g.to_numpy()).transform("mean").to_numpy()
    assert "independent noise would do" in text(fitted("'ou(t | g)'", d.assign(y=noise)))
    level = d.assign(y=3 * np.sin(d.g) + 0.3 * (-1) ** d.t)
    assert "an intercept would do" in text(fitted("ou(t | g)", level))
    apart = d[d.t != np.where(d.g % 2, 0, 4)]
    assert "never seen together" in text(fitted("'us(t | g)'", apart))


def test_too_many_visits_are_refused():
    d = pd.DataFrame({"g": np.arange(4200) % 2, "t": np.arange(4200) // 2})
    d["y"] = np.random.default_rng(0).normal(size=len(d))
    for kind, most in (("us", 40), ("toep", 200)):
        with pytest.raises(ngmm.DataError, match=str(most)):
            ngmm.glmm("y ~ 1", d, residual=f"{kind}(t | g)")
    with pytest.raises(ValueError, match="2,100 different times"):
        _ = ngmm.glmm("y ~ 1", d, residual="ar1(t | g)").residual_cov


@pytest.mark.parametrize(
    ("formula", "options", "remedy"),
    [
        ("y ~ us(t | g)", {}, "residual="),
        ("count ~ x", {"family": "poisson", "residual": "ar1(t | g)"}, "ar1"),
        ("count ~ ar1(t | g)", {"family": "poisson", "method": "quadrature"}, "laplace|auto|ep"),
        ("y ~ matern(east, north)", {"cov_type": "cluster"}, "bootstrap|model"),
        ("y ~ x", {"residual": "matern(t | g)"}, "a term of the formula"),
    ],
)
def test_a_pair_with_no_meaning_says_what_to_use(formula, options, remedy):
    with pytest.raises(ValueError, match=remedy):
        ngmm.glmm(formula, panel(), **options)
