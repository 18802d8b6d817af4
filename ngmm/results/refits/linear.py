"""The linear counterpart of a model with networks."""

from dataclasses import replace

import pandas as pd

from ngmm.errors import DataWarning, warn
from ngmm.fitting.estimate import Settings
from ngmm.fitting.fit import fit as fit_source
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import LocalSource
from ngmm.formula import Table, learn
from ngmm.formula.data import labels
from ngmm.formula.data.columns import holes
from ngmm.results.record.fit import Fit
from ngmm.results.record.names import network_specs

_MISSING = "(missing)"


def linear_fit(fit: Fit) -> Fit:
    """Fit the model with each network replaced by the sum of its inputs."""
    table, family = fit.require_table("linear()"), fit.model.family
    formula, parts = fit.encoder.linear_formulas()
    inputs = (name for _, spec in network_specs(fit.model.layout) for name in spec.columns)
    holed = [name for name in dict.fromkeys(inputs) if holes(table.values(name)).any()]
    table = table.assign({name: _filled(table, name) for name in holed})
    encoder, design, table = learn(formula, table, family.support, **fit.encoder.arguments | parts)
    if holed:
        note = (
            f"To keep the network's rows, missing values of {labels.show(holed)} were filled in: "
            f"numbers with their median, and labels with '{_MISSING}'."
        )
        warn(note, DataWarning)
        encoder = replace(encoder, notes=(*encoder.notes, note))
    settings = Settings(fit.estimate.settings.method, cov_type=fit.estimate.settings.cov_type)
    with Progress() as bar:
        estimate = fit_source(LocalSource(encoder.layout, design), family, settings, bar)
    return Fit.of(estimate, encoder, table, design)


def _filled(table: Table, name: str) -> pd.Series:
    """An input that was kept with its holes, under missing="learn"."""
    values = table.values(name)
    assert isinstance(values, pd.Series)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        known = values.dropna().sort_values()
        return values.fillna(known.iloc[len(known) // 2]).set_axis(table.index)
    levels = list(dict.fromkeys([*values.cat.categories, _MISSING]))
    return values.cat.set_categories(levels).fillna(_MISSING).set_axis(table.index)
