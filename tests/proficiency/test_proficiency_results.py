"""Summaries, the plot, and keeping a fit."""

import copy
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import ngmm


def reloaded(fit, path, **options):
    fit.save(path / "fit.ngmm", **options)
    return ngmm.load(path / "fit.ngmm")


def test_summary_shows_each_domain_within_the_page(tiny_fit):
    lines = tiny_fit.summary().as_text().splitlines()
    assert max(map(len, lines)) <= 80
    slope = lines[lines.index("Coefficients in reading:") + 3].split()
    assert float(slope[1]) == pytest.approx(tiny_fit.params.at["x", "reading"], abs=1e-3)
    assert float(slope[2]) == pytest.approx(tiny_fit.bse.at["x", "reading"], abs=1e-3)


def test_plot_puts_each_step_at_its_difficulty(tiny_fit):
    figure = tiny_fit.plot_items()
    plt.close(figure)
    for panel, (domain, items) in zip(figure.axes, tiny_fit.items.groupby("domain"), strict=True):
        steps = items[["delta1", "delta2"]].to_numpy().ravel()
        assert panel.get_title() == domain
        np.testing.assert_allclose(
            panel.collections[0].get_offsets()[:, 1], steps[~np.isnan(steps)]
        )


@pytest.mark.parametrize("way", ["file", "pickle", "deepcopy"])
def test_a_kept_fit_gives_the_same_answers(tiny, tiny_fit, tmp_path, way):
    ways = {
        "file": lambda fit: reloaded(fit, tmp_path),
        "pickle": lambda fit: pickle.loads(pickle.dumps(fit)),
        "deepcopy": copy.deepcopy,
    }
    again = ways[way](tiny_fit)
    assert again.summary().as_text() == tiny_fit.summary().as_text()
    pd.testing.assert_frame_equal(again.proficiency_sd(), tiny_fit.proficiency_sd())
    pd.testing.assert_frame_equal(again.plausible_values(), tiny_fit.plausible_values())


def test_a_fit_saved_without_data_still_scores(tiny, tiny_fit, tmp_path):
    again = reloaded(tiny_fit, tmp_path, data=False)
    assert again.summary().as_text() == tiny_fit.summary().as_text()
    pd.testing.assert_frame_equal(
        *(f.score(tiny.students, tiny.responses) for f in (again, tiny_fit))
    )
    with pytest.raises(ValueError, match=r"data=False, so proficiency\(\) needs"):
        again.proficiency()


def test_changing_an_output_leaves_the_fit_alone(tiny_fit):
    def outputs():
        return tiny_fit.proficiency(), tiny_fit.domains, tiny_fit.random_effects["school"]

    for frame in outputs():
        frame.iloc[:] = 0
    assert all(frame.any(axis=None) for frame in outputs())


@pytest.mark.filterwarnings("ignore:.*collinear")
def test_a_score_that_needs_a_dropped_column_warns(tiny, tmp_path):
    students = tiny.students.assign(twice=2 * tiny.students.x)
    tiny.fit("~ x + twice + (1 | school)", students=students).save(tmp_path / "fit", data=False)
    fit = ngmm.load(tmp_path / "fit")
    with warnings.catch_warnings(action="error"):
        fit.score(students, tiny.responses)
    students.loc[5, "twice"] += 1
    with pytest.warns(ngmm.DataWarning, match="of 1 student cannot be estimated"):
        fit.score(students, tiny.responses)
