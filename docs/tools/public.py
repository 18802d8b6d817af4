"""What the reference holds, in its order. The tests hold every public name to this list."""

import inspect
import pkgutil
from collections.abc import Iterator
from typing import Any

_FAMILIES = (
    "Gaussian StudentT Binomial BetaBinomial Ordinal Poisson NegativeBinomial Gamma "
    "InverseGaussian LogNormal Tweedie Beta"
)
# Names are within ngmm. Those with a path are classes that users receive and never import.
SECTIONS = {
    "Fitting": "glmm NGMM Training ODE Quadrature",
    "Results": "NGMMResults compare cross_validate load",
    "What results return": (
        "results.display.render.Summary results.display.report.Report "
        "prediction.predictive.distribution.Predictive prediction.posterior.Posterior "
        "results.interface.parts.PartResults results.interface.conventions.MeanPrediction "
        "results.interface.conventions.ModelData"
    ),
    "Families": f"{_FAMILIES} Bernoulli families.Family families.links.Link",
    "Related groups": "Pedigree Known Neighbours",
    "Latent proficiency": "latent LatentResults",
    "Data sets": "datasets.load datasets.names datasets.describe",
    "scikit-learn and torch": "sklearn.NGMMRegressor sklearn.NGMMClassifier marginal_loglik",
    "Errors and warnings": "DataError FormulaError DataWarning ConvergenceWarning",
}


def entries() -> dict[str, Any]:
    """Every object that has a page, by its name within ngmm."""
    names = (name for section in SECTIONS.values() for name in section.split())
    return {name: pkgutil.resolve_name(f"ngmm.{name}") for name in names}


def is_received(name: str) -> bool:
    """Whether it is a class that ngmm makes for users, whose constructor is not for them."""
    return name.count(".") > 1 or name.endswith("Results")


def title(name: str) -> str:
    """As a user would write it."""
    return name.rpartition(".")[2] if name.count(".") > 1 else f"ngmm.{name}"


def members(cls: type) -> Iterator[tuple[str, Any]]:
    """Its public methods and properties, but for those of a base that has a page of its own."""
    listed = [x for x in entries().values() if inspect.isclass(x) and x is not cls]
    elsewhere = {name for base in listed if issubclass(cls, base) for name in dir(base)}
    ours = {name for x in cls.__mro__ if x.__module__.startswith("ngmm") for name in vars(x)}
    for name in sorted(ours - elsewhere):
        member = inspect.getattr_static(cls, name)
        is_generated = type(member).__module__.startswith("sklearn")
        if not name.startswith("_") and hasattr(member, "__get__") and not is_generated:
            yield name, member
