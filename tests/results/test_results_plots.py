import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import ngmm


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(figure):
    """The figure's panels, once it has been rendered and seen to have labelled axes."""
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    panels = [panel for panel in figure.axes if panel.get_label() != "<colorbar>"]
    assert all(panel.get_xlabel() and panel.get_ylabel() for panel in panels)
    return panels


def test_effect_plot_draws_the_curve_the_glmm_and_a_surface(neural):
    x, _, _, surface = drawn(neural.plot_effects())
    for line, fit in zip(x.lines, (neural, neural.linear()), strict=True):
        expected = fit.effect("x", at=line.get_xdata())["estimate"]
        np.testing.assert_allclose(line.get_ydata(), expected)
    assert [text.get_text() for text in x.get_legend().get_texts()] == ["neural", "GLMM"]
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("x", "w")


def test_pair_with_a_factor_has_a_curve_for_each_level(neural):
    (panel,) = drawn(neural.plot_effects(("f", "x")))
    assert panel.get_xlabel() == "x"
    assert [text.get_text() for text in panel.get_legend().get_texts()] == list("abc")


def test_caterpillar_orders_and_names_the_groups(slopes):
    effects = slopes.random_effects["Subject"]
    for panel, name in zip(drawn(slopes.plot_random_effects()), effects, strict=True):
        expected = effects[name].sort_values()
        np.testing.assert_allclose(panel.lines[0].get_xdata(), expected)
        assert [x.get_text() for x in panel.get_yticklabels()] == list(map(str, expected.index))


def test_learnt_spread_is_drawn_and_summarised():
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(100), 5)
    z = rng.uniform(0, 1, 100)
    y = (rng.normal(size=100) * (0.3 + 2 * z))[g] + rng.normal(0, 0.3, 500)
    fit = ngmm.glmm("y ~ 1 + (nn(z) | g)", pd.DataFrame({"y": y, "z": z[g], "g": g}))
    groups, spread = drawn(fit.plot_random_effects())
    at, sd = spread.lines[0].get_data()
    np.testing.assert_allclose(sd, fit.random_sd(pd.DataFrame({"z": np.asarray(at)})))
    assert len(groups.get_yticklabels()) < 15
    printed = re.search(r"g +nn\(z\) +(\S+)", fit.summary().as_text())[1]
    assert float(printed) == pytest.approx(np.sqrt(np.mean(fit.random_sd() ** 2)), abs=1e-3)


def test_diagnostics_show_the_quantile_residuals(slopes):
    quantiles, _, _ = drawn(slopes.plot_diagnostics(seed=3))
    expected = np.sort(slopes.quantile_residuals(seed=3))
    np.testing.assert_allclose(quantiles.lines[-1].get_ydata(), expected)


def test_training_trace_ends_at_the_fits_loss(neural, slopes):
    for fit, slack in ((neural, 0.05), (slopes, 1e-6)):
        (panel,) = drawn(fit.plot_training())
        assert panel.lines[0].get_ydata()[-1] == pytest.approx(-fit.llf / fit.nobs, abs=slack)


def test_dollar_signs_and_dates_can_be_drawn(made_up):
    data = made_up.assign(
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(100 * made_up["w"], unit="D"),
        g=r"$\bad$" + made_up["g"].astype(str),
        f="_$^$" + made_up["f"],
    ).rename(columns={"x": "$_$"})
    fit = ngmm.glmm("y ~ `$_$` + f + day + (1 | g)", data)
    assert len(drawn(fit.plot_effects(["$_$", "f", "day", ("day", "f"), ("day", "$_$")]))) == 5
    assert len(drawn(fit.plot_random_effects())) == 1
    assert fit.marginal_effects().loc["day", "estimate"] == pytest.approx(fit.params["day"], 1e-5)
