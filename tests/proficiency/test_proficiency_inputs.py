"""Tables as people bring them: the same fit, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest

import ngmm


@pytest.fixture(scope="module")
def plain(tiny):
    return tiny.fit("~ x")


def converted(kind, frame):
    if kind == "polars":
        return pytest.importorskip("polars").DataFrame(frame.to_dict("list"), nan_to_null=True)
    if kind == "arrow":
        return pytest.importorskip("pyarrow").Table.from_pandas(frame)
    if kind == "nullable":
        return frame.convert_dtypes()
    if kind == "mapping":
        return {name: column.tolist() for name, column in frame.items()}
    repeats = np.arange(len(frame)) % 3
    return frame.set_axis(pd.MultiIndex.from_arrays([repeats, repeats.astype(str)]))


@pytest.mark.parametrize("kind", ["polars", "arrow", "nullable", "mapping", "duplicated index"])
def test_every_container_gives_the_same_fit(tiny, plain, kind):
    students, responses, items = (
        converted(kind, x) for x in (tiny.students, tiny.responses, tiny.items)
    )
    fit = ngmm.latent("~ x", students, responses=responses, items=items)
    np.testing.assert_allclose(fit.proficiency(), plain.proficiency(), atol=1e-10)
    assert fit.proficiency().index.equals(
        students.index if "index" in kind else tiny.students.index
    )
    pd.testing.assert_frame_equal(
        fit.score(students, responses), plain.score(tiny.students, tiny.responses)
    )


def test_order_of_students_and_items_changes_nothing(tiny, tiny_fit):
    students = tiny.students.sample(frac=1, random_state=0)
    fit = tiny.fit(
        students=students.assign(school="s" + (9 - students["school"]).astype(str)),
        responses=tiny.responses.loc[students.index].iloc[:, ::-1],
        items=tiny.hiding(tiny.names("reading"))[::-1].set_index("item"),
    )
    assert fit.llf == pytest.approx(tiny_fit.llf, abs=1e-8)
    pd.testing.assert_frame_equal(
        fit.proficiency(), tiny_fit.proficiency(), check_like=True, atol=1e-7
    )


def test_a_student_without_a_covariate_is_dropped_with_their_responses(tiny):
    students = tiny.students.assign(x=tiny.students["x"].drop([3, 20]))
    fit = tiny.fit("~ x", students=students)
    rest = tiny.fit("~ x", students=students.dropna(), responses=tiny.responses.drop([3, 20]))
    pd.testing.assert_frame_equal(fit.proficiency(), rest.proficiency())
    with pytest.warns(ngmm.DataWarning, match="2 students"):
        scores = fit.score(students, tiny.responses)
    pd.testing.assert_frame_equal(
        scores, fit.score(students.dropna(), tiny.responses.drop([3, 20]))
    )


def test_items_that_nobody_answered_change_nothing(tiny, plain):
    spare = {
        "item": ["known", "blank", "art"],
        "domain": ["math", "math", "art"],
        "delta1": [9, None, 0],
    }
    fit = tiny.fit("~ x", items=pd.concat([tiny.items, pd.DataFrame(spare)]))
    assert fit.llf == pytest.approx(plain.llf, abs=1e-7)
    assert "nobody answered: 'blank', 'art'" in fit.summary().as_text()
    assert fit.score(tiny.students, tiny.responses.assign(known=1)).at["math", "nll"] > 1.5


def test_a_step_left_empty_is_estimated_when_max_score_says_it_exists(tiny):
    items = tiny.items.assign(max_score=tiny.items[["delta1", "delta2"]].count(axis=1))
    items.loc[0, "delta2"] = np.nan
    found = tiny.fit("~ x", items=items).items.loc[0]
    assert found["delta1"] == items.at[0, "delta1"]
    assert abs(found["delta2"] - tiny.items.at[0, "delta2"]) < 3 * found["se2"]


BAD_RESPONSES = {
    "item 'm1' is 2 in row 5": lambda r: r.assign(m1=r["m1"].mask(r.index == 5, 2)),
    "item 'm1' is 0.5": lambda r: r.assign(m1=0.5),
    "item 'm1' is -1": lambda r: r.assign(m1=r["m1"].fillna(-1)),
    "'m1' holds labels": lambda r: r.assign(m1="right"),
    "not among the items: 'm11'. Did you mean 'm1'": lambda r: r.rename(columns={"m1": "m11"}),
    "several columns named 'm2'": lambda r: r.rename(columns={"m1": "m2"}),
    "responses lacks 7; students lacks 700": lambda r: r.rename(index={7: 700}),
    "row 0 where responses has row 47": lambda r: r[::-1],
    "responses has 47 rows": lambda r: r[1:].to_dict("list"),
    "None of the students": lambda r: r * np.nan,
    "more than one right-or-wrong item": lambda r: r[["m1", "r1"]],
    "In responses=": lambda r: r.to_numpy(),
}


@pytest.mark.parametrize("message", BAD_RESPONSES)
def test_bad_responses_are_named(tiny, message):
    with pytest.raises(ngmm.DataError, match=message):
        tiny.fit(responses=BAD_RESPONSES[message](tiny.responses))


BAD_ITEMS = {
    "lists 'm0' more than once": lambda t: pd.concat([t, t[:1]]),
    "In items=.*no column 'domain'": lambda t: t.drop(columns="domain"),
    "'domain' is empty in row 2": lambda t: t.assign(domain=t["domain"].drop(2)),
    "'Delta_2' is not understood": lambda t: t.rename(columns={"delta2": "Delta_2"}),
    "'m0' has delta1 = 500": lambda t: t.assign(delta1=500),
    "'m0' has max_score 1": lambda t: t.assign(max_score=1),
    "No student scored 2 on 'm1'": lambda t: t.assign(max_score=2),
}


@pytest.mark.parametrize("message", BAD_ITEMS)
def test_bad_items_are_named(tiny, message):
    with pytest.raises(ngmm.DataError, match=message):
        tiny.fit(items=BAD_ITEMS[message](tiny.items))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x ~ 1", {}, "has no response"),
        ("~ (1 | school)", {"covariance": "full"}, "no random term"),
        ("~ x", {"covariance": "diagonal"}, "'isotropic' or 'full'"),
        ("~ (1 | school)", {"method": "laplace"}, "Laplace"),
        ("~ (1 | school) + (1 | I(x > 0))", {}, "one grouping factor"),
        ("~ (1 | x)", {}, "No group of 'x' has two students"),
    ],
)
def test_what_cannot_be_fitted_is_refused(tiny, formula, options, message):
    with pytest.raises(ValueError, match=message):
        tiny.fit(formula, **options)


def test_a_covariate_that_picks_out_full_marks_is_reported(tiny):
    students = tiny.students.assign(star=tiny.students.index == 1)
    with pytest.warns(ngmm.ConvergenceWarning, match="Separation: 'star"):
        assert not tiny.fit("~ star", students=students).converged


def test_forms_that_nothing_links_are_reported(tiny):
    second = tiny.students["school"] >= 4
    first = tiny.responses[tiny.names("math")].mask(second, axis=0)
    responses = first.join(tiny.responses[tiny.names("reading")].where(second, axis=0))
    items = tiny.hiding(tiny.names("reading")).assign(domain="all")
    with pytest.warns(ngmm.ConvergenceWarning, match="'r0'.*not identified"):
        tiny.fit("~ I(school >= 4)", responses=responses, items=items)


def test_a_level_never_tested_in_a_domain_has_no_coefficient_there(tiny):
    late = tiny.students["school"] >= 6
    responses = tiny.responses.copy()
    responses.loc[late, tiny.names("reading")] = np.nan
    with pytest.warns(ngmm.DataWarning, match=r"late.*\(reading\)"):
        fit = tiny.fit("~ late", students=tiny.students.assign(late=late), responses=responses)
    assert fit.params.isna().to_numpy().tolist() == [[False, False], [False, True]]


def test_no_residual_variance_is_a_singular_fit(simulate):
    data = simulate(1, 60, 4, seed=1, school_sd=(0, 0), sd=0)
    fit = data.fit("~ x")
    assert fit.converged
    assert "singular fit" in fit.summary().as_text()
    assert fit.domains["residual_sd"].max() < 0.011


def test_a_schools_mean_input_is_the_column_computed_by_hand(tiny):
    students = tiny.students.assign(m=tiny.students.groupby("school").x.transform("mean"))
    found = tiny.fit("~ x + mean(x | school) + (1 | school)")
    assert found.llf == pytest.approx(tiny.fit("~ x + m + (1 | school)", students=students).llf)
