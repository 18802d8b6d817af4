"""The classes that a file may hold, under names that never change.

A class may move or be renamed if its line here follows it. Its fields are stored by name, so a
new field needs a default, and renaming one needs a new version of the format.
"""

from pkgutil import resolve_name
from typing import Any

RESULTS = {
    "NGMMResults": "ngmm.results.results:NGMMResults",
    "LatentResults": "ngmm.proficiency.results:LatentResults",
}

FAMILIES = {
    "gaussian": "ngmm.families.continuous:Gaussian",
    "gamma": "ngmm.families.continuous:Gamma",
    "inverse_gaussian": "ngmm.families.continuous:InverseGaussian",
    "binomial": "ngmm.families.discrete:Binomial",
    "poisson": "ngmm.families.discrete:Poisson",
    "negative_binomial": "ngmm.families.discrete:NegativeBinomial",
}

PARTS = {
    # How data become arrays
    "Encoder": "ngmm.formula.encoder:Encoder",
    "Plan": "ngmm.formula.plan:Plan",
    "Effects": "ngmm.formula.plan:Effects",
    "Response": "ngmm.formula.response:Response",
    "LinearColumns": "ngmm.formula.linear:Linear",
    "Part": "ngmm.formula.linear:Part",
    "Inputs": "ngmm.formula.inputs:Inputs",
    "Grouping": "ngmm.formula.groups:Grouping",
    "Variable": "ngmm.formula.variables:Variable",
    "Layout": "ngmm.formula.design:Layout",
    "NetworkSpec": "ngmm.formula.design:NetworkSpec",
    "RandomSpec": "ngmm.formula.design:RandomSpec",
    # What was asked, and what was found
    "Settings": "ngmm.fitting.estimate:Settings",
    "Training": "ngmm.fitting.training:Training",
    "ODE": "ngmm.likelihood.methods:ODE",
    "Quadrature": "ngmm.likelihood.methods:Quadrature",
    "Estimate": "ngmm.fitting.estimate:Estimate",
    "Solution": "ngmm.fitting.estimate:Solution",
    "Satterthwaite": "ngmm.fitting.estimate:Satterthwaite",
    # Terms
    "Model": "ngmm.terms.model:Model",
    "Linear": "ngmm.terms.linear:Linear",
    "RandomLinear": "ngmm.terms.linear:RandomLinear",
    "Constant": "ngmm.terms.placeholders:Constant",
    "SmoothEnsemble": "ngmm.terms.smooth.ensemble:Ensemble",
    "SmoothNetwork": "ngmm.terms.smooth.network:Network",
    "Product": "ngmm.terms.smooth.product:Product",
    "Margin": "ngmm.terms.smooth.product:Margin",
    "Layers": "ngmm.terms.smooth.layers:Layers",
    "Radial": "ngmm.terms.smooth.radial:Radial",
    "SmoothColumns": "ngmm.terms.smooth.inputs:Columns",
    "Scaler": "ngmm.terms.smooth.scaling:Scaler",
    "DeepEnsemble": "ngmm.terms.deep.ensemble:Ensemble",
    "Blueprint": "ngmm.terms.deep.blueprint:Blueprint",
    "Architecture": "ngmm.terms.deep.builtin:Architecture",
    "DeepEncoding": "ngmm.terms.deep.encoding:Encoding",
    # Posteriors, where the rows are left out
    "StoredPosteriors": "ngmm.prediction.stored:StoredPosteriors",
    "StoredFactor": "ngmm.prediction.stored:StoredFactor",
    "Shapes": "ngmm.prediction.shapes:Shapes",
    "Lines": "ngmm.prediction.shapes:Lines",
    "Joints": "ngmm.prediction.shapes:Joints",
    "Curves": "ngmm.prediction.curves:Curves",
    "Clouds": "ngmm.prediction.clouds:Clouds",
    "Cells": "ngmm.prediction.cells:Cells",
    "NullSpace": "ngmm.prediction.estimability:NullSpace",
    # Latent proficiency
    "Calibration": "ngmm.proficiency.calibration:Calibration",
    "Population": "ngmm.proficiency.calibration:Population",
    "Items": "ngmm.proficiency.items:Items",
    "ByDomain": "ngmm.proficiency.stacking:ByDomain",
}


def name_of(cls: type, table: dict[str, str] = PARTS) -> str:
    for name, place in table.items():
        if place == _place(cls):
            return name
    raise TypeError(f"{_place(cls)} has no stored name, so it cannot be saved. Use pickle.")


def class_of(name: str, table: dict[str, str] = PARTS) -> Any:
    return resolve_name(table[name])


def is_family(cls: type) -> bool:
    return _place(cls) in FAMILIES.values()


def _place(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"
