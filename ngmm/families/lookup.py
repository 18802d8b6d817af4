"""A family from whatever the user called it."""

from typing import Any

from ngmm.families.base import Family
from ngmm.families.beta import Beta, BetaBinomial
from ngmm.families.continuous import Gamma, Gaussian, InverseGaussian
from ngmm.families.discrete import Binomial, Poisson
from ngmm.families.lognormal import LogNormal
from ngmm.families.negative_binomial import LinearNegativeBinomial, NegativeBinomial
from ngmm.families.ordinal import Ordinal
from ngmm.families.student import StudentT
from ngmm.families.tweedie import Tweedie

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        *(Gaussian, StudentT, Binomial, BetaBinomial, Ordinal),
        *(Poisson, NegativeBinomial, LinearNegativeBinomial),
        *(Gamma, InverseGaussian, LogNormal, Tweedie, Beta),
    )
}
_SPELLINGS = {name.replace("_", ""): family for name, family in FAMILIES.items()}
_SPELLINGS |= {"bernoulli": Binomial, "normal": Gaussian, "nbinom2": NegativeBinomial}
_POWERS = {1: "identity", -1: "inverse", 0.5: "sqrt", -2: "inverse_squared"}


def as_family(given: Any) -> Family:
    """Read one of our families, a statsmodels family, either's class, or a name."""
    if isinstance(given, type) and (issubclass(given, Family) or _is_statsmodels(given)):
        given = given()
    if isinstance(given, Family):
        return given
    foreign = _is_statsmodels(type(given))
    name = type(given).__name__ if foreign else given
    key = "".join(filter(str.isalnum, name)).lower() if isinstance(name, str) else None
    if key is None or key not in _SPELLINGS:
        raise ValueError(
            f"{name!r} is not a family that ngmm knows. Use one of {', '.join(FAMILIES)}, "
            "by name or as in ngmm.Poisson(link='log')."
        )
    family = _SPELLINGS[key]
    if not foreign:
        return family()
    link = _POWERS.get(getattr(given.link, "power", 0), type(given.link).__name__)
    if family is Tweedie:
        return Tweedie(link, given.var_power)
    return NegativeBinomial(link, given.alpha) if family is NegativeBinomial else family(link)


def spelling(name: str, link: str) -> str:
    """Return the Python for a family, with this link if it takes it and else with its default."""
    kind = FAMILIES[name]
    if link == kind.default_link or link not in kind._links:
        return repr(name)
    return f"ngmm.{kind(link)!r}"


def _is_statsmodels(kind: type) -> bool:
    return kind.__module__ == "statsmodels.genmod.families.family"
