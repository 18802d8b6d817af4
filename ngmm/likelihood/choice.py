"""Which integrator serves which structure."""

from functools import partial

from ngmm.families import Family, Gaussian
from ngmm.likelihood.base import Integrator, Observations
from ngmm.likelihood.closed_form import ClosedForm
from ngmm.likelihood.factorised import Factorised
from ngmm.likelihood.fixed_grid import FixedGrid
from ngmm.likelihood.laplace import Laplace, is_gaussian
from ngmm.likelihood.methods import ODE, Method, Quadrature
from ngmm.likelihood.nested import NestedIntegrator, parents
from ngmm.likelihood.ode import ChosenOdeIntegrator, OdeIntegrator
from ngmm.likelihood.plain import Plain
from ngmm.likelihood.propagation.integrator import Propagation
from ngmm.likelihood.quadrature import MOST_EFFECTS, GaussHermiteIntegrator, QuadratureIntegrator
from ngmm.likelihood.reduced import Reduced


def has_closed_form(family: Family) -> bool:
    """Whether this is the linear Gaussian model's density, with one residual variance."""
    is_normal = type(family) is Gaussian and family.link.name == "identity"
    return is_normal and family.fixed_dispersion is None


def choose_integrator(
    method: Method, family: Family, observations: Observations, constant_loadings: bool = False
) -> Integrator:
    """`constant_loadings` promises one factor, with the same loadings in all rows of a group."""
    factors = observations.factors
    if not factors:
        return Plain(family, observations)
    if method == "auto" and has_closed_form(family):
        return ClosedForm(family, observations)
    is_exact = method == "auto" and is_gaussian(family, observations)
    if is_exact or method in ("laplace", Quadrature(nodes=1)):  # one adaptive node is Laplace's
        return Laplace(family, observations)

    rank, nested = sum(factor.rank for factor in factors), _is_nested(observations)
    scalar = len(factors) == 1 and (rank == 1 or constant_loadings)
    scalar = scalar and len(set(observations.parts)) == 1
    serving = {
        "ode": scalar,
        "quadrature": scalar or nested or (len(factors) == 1 and rank <= MOST_EFFECTS),
        "ep": Propagation.serves(family, observations),
        "laplace": True,
    }
    # A lone factor with many effects keeps Laplace's exact gradient, unless it asks for more.
    best = next(x for x, serves in serving.items() if serves and (x != "ep" or len(factors) > 1))
    name = {ODE: "ode", Quadrature: "quadrature"}.get(type(method), str(method))
    name = best if name == "auto" else name
    if not serving[name]:
        raise ValueError(_refusal(name, best, observations))
    if name in ("ep", "laplace"):
        return (Propagation if name == "ep" else Laplace)(family, observations)

    if method == "auto" and Factorised.serves(family, observations):
        joint = QuadratureIntegrator(family, observations)
        return Factorised(family, observations, joint, partial(choose_integrator, "auto"))
    if isinstance(method, str):
        method = ODE() if name == "ode" else Quadrature()
    if scalar and rank > 1:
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


def _is_nested(observations: Observations) -> bool:
    if [factor.rank for factor in observations.factors] != [1, 1]:
        return False
    first, second = observations.factors
    return parents(first, second) is not None or parents(second, first) is not None


def _refusal(asked: str, best: str, observations: Observations) -> str:
    factors = observations.factors
    if asked == "ep":
        return (
            "method='ep' needs all random effects in the main formula, and a link that keeps the "
            f"mean in its range. Use method='{best}', or leave it as 'auto'."
        )
    if len(factors) == 1:
        has = f"{factors[0].rank} effects a group"
    elif _is_nested(observations):
        has = "two nested levels"
    else:
        has = f"{len(factors)} grouping factors, with {sum(f.rank for f in factors)} effects a row"
    serves = {
        "ode": "one effect a group",
        "quadrature": f"up to {MOST_EFFECTS} effects of one factor, or two nested scalar levels",
    }
    return (
        f"method='{asked}' integrates {serves[asked]}, but this model has {has}. "
        f"Use method='{best}', or leave it as 'auto'."
    )
