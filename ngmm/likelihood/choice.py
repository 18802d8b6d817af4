"""Which integrator serves which structure."""

from functools import partial
from typing import Any

from ngmm.families import Family
from ngmm.likelihood.base import Integrator, Observations
from ngmm.likelihood.closed_form import ClosedForm
from ngmm.likelihood.factorised import Factorised
from ngmm.likelihood.fixed_grid import FixedGrid
from ngmm.likelihood.laplace import Laplace, is_gaussian
from ngmm.likelihood.methods import ODE, Method, Quadrature
from ngmm.likelihood.mixed import Mixed
from ngmm.likelihood.nested import NestedIntegrator
from ngmm.likelihood.ode import ChosenOdeIntegrator, OdeIntegrator
from ngmm.likelihood.plain import Plain
from ngmm.likelihood.propagation.integrator import Propagation
from ngmm.likelihood.quadrature import GaussHermiteIntegrator, QuadratureIntegrator
from ngmm.likelihood.reduced import Reduced, with_one_effect

# Those that method= can name. The default is the first that serves.
INTEGRATORS: dict[str, type[Integrator]] = {
    kind.name: kind for kind in (OdeIntegrator, QuadratureIntegrator, Propagation, Laplace)
}


def integrator_named(name: str) -> type[Integrator]:
    """The class behind a fit's method, which says what that method can do."""
    return ClosedForm if name == ClosedForm.name else INTEGRATORS[name]


def check_method(method: Any) -> None:
    """Refuse a `method=` that names no integrator."""
    names = "auto", *INTEGRATORS
    if not (isinstance(method, ODE | Quadrature) or (isinstance(method, str) and method in names)):
        raise ValueError(
            f"method must be one of {', '.join(map(repr, names))}, ngmm.ODE(...) or "
            f"ngmm.Quadrature(...), not {method!r}."
        )


def has_closed_form(family: Family) -> bool:
    """Whether this is the linear Gaussian model's density, with one residual variance."""
    return family.is_linear_gaussian and family.fixed_dispersion is None


def choose_integrator(
    method: Method, family: Family, observations: Observations, constant_loadings: bool = False
) -> Integrator:
    """`constant_loadings` promises one factor, with the same loadings in all rows of a group."""
    factors = observations.factors
    if any(factor.mixture for factor in factors):
        within = partial(choose_integrator, method, family, constant_loadings=constant_loadings)
        return Mixed(family, observations, within)
    is_normal = is_gaussian(family, observations)
    if observations.noise is not None or (
        observations.is_correlated and is_normal and method == "auto"
    ):
        return ClosedForm(family, observations)
    if not factors:
        return Plain(family, observations)
    if method == "auto" and has_closed_form(family):
        return ClosedForm(family, observations)
    is_exact = method == "auto" and is_normal
    if is_exact or method in ("laplace", Quadrature(nodes=1)):  # one adaptive node is Laplace's
        return Laplace(family, observations)

    reduces = constant_loadings and len(factors) == len(set(observations.parts)) == 1
    reduces = reduces and factors[0].rank > 1 and not observations.is_correlated
    seen = with_one_effect(observations) if reduces else observations
    best = next(x for x in INTEGRATORS.values() if x.serves(family, seen) and x.is_default(seen))
    name = {ODE: "ode", Quadrature: "quadrature"}.get(type(method), str(method))
    kind = best if name == "auto" else INTEGRATORS[name]
    if not kind.serves(family, seen):
        raise ValueError(
            f"method='{name}' {kind.scope}, but this model has {_structure(observations)}. "
            f"Use method='{best.name}', or leave it as 'auto'."
        )
    if kind not in (OdeIntegrator, QuadratureIntegrator):
        return kind(family, observations)

    if method == "auto" and Factorised.serves(family, observations):
        joint = QuadratureIntegrator(family, observations)
        return Factorised(family, observations, joint, partial(choose_integrator, "auto"))
    if isinstance(method, str):
        method = ODE() if kind is OdeIntegrator else Quadrature()
    if reduces:
        return Reduced(family, observations, lambda part: _on_grid(method, family, part))
    return _on_grid(method, family, observations)


def _on_grid(method: Method, family: Family, observations: Observations) -> Integrator:
    nested = len(observations.factors) == 2
    if method == ODE():
        return OdeIntegrator(family, observations)
    if isinstance(method, ODE):
        chosen = ChosenOdeIntegrator(family, observations, method)
        return FixedGrid(chosen, OdeIntegrator(family, observations))
    assert isinstance(method, Quadrature)
    if nested:
        adaptive: Integrator = NestedIntegrator(family, observations, Quadrature())
    else:
        adaptive = QuadratureIntegrator(family, observations)
    if method.nodes is None:
        return adaptive
    fixed = NestedIntegrator if nested else GaussHermiteIntegrator
    return FixedGrid(fixed(family, observations, method), adaptive)


def _structure(observations: Observations) -> str:
    factors = observations.factors
    if observations.is_correlated:
        return "effects that are correlated with one another"
    if len(factors) == 1:
        return f"{factors[0].rank} effects a group"
    if observations.is_nested:
        return "two nested levels"
    return f"{len(factors)} grouping factors, with {sum(f.rank for f in factors)} effects a row"
