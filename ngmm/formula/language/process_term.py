"""The arguments of `ar1(...)`, `ou(...)` and `matern(...)`, and the text of `residual=`."""

import ast
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ngmm.errors import FormulaError
from ngmm.formula.language.expression import Expression, read_expression
from ngmm.formula.language.network_term import read_network
from ngmm.formula.language.scanner import Span
from ngmm.formula.language.syntax import Bar, Network, Predictor, Process, Term

PROCESSES = ("ar1", "ou", "matern")
RESIDUALS = ("us", "ar1", "ar1h", "cs", "csh", "toep", "toeph", "ou")
_MOST_AXES = 3
_SMOOTHNESSES = {"0.5": 0.5, ".5": 0.5, "1/2": 0.5, "1.5": 1.5, "3/2": 1.5, "2.5": 2.5, "5/2": 2.5}
_TRUTHS = {"True": True, "TRUE": True, "False": False, "FALSE": False}
_EXAMPLE = "'us(visit | patient)'"

GroupReader = Callable[[Span], list[Term]]  # from what is right of a bar, to its grouping factors


def read_processes(span: Span, read_groups: GroupReader) -> list[Bar] | None:
    """A term's processes, one for each grouping factor; None if it is no process."""
    kind = span.at(0)
    if kind not in (*PROCESSES, *RESIDUALS) or (inner := span.inside(kind)) is None:
        return None
    if kind not in PROCESSES:
        raise span.error(
            f"{kind}() means one thing in glmmTMB and another in mmrm. For random effects with a "
            "full covariance write (0 + visit | g). For correlated residuals, as in an MMRM, leave "
            f"it out of the formula and pass residual='{span.text[:80]}'."
        )
    axes, right, options = _arguments(inner, kind)
    scale = options.pop("scale", None)
    effects = Predictor(True, (), (scale,) if scale else ())
    groups = [()] if right is None else read_groups(right)
    return [Bar(effects, group, True, Process(kind, axes, **options)) for group in groups]


def read_residual(span: Span, read_groups: GroupReader) -> Bar:
    """The structure that `residual=` names. In `arm/patient` each arm has its own."""
    kind = span.at(0) if span else ""
    if kind not in RESIDUALS or (inner := span.inside(kind)) is None:
        raise FormulaError(
            f"residual= takes one of {', '.join(RESIDUALS)}, as in {_EXAMPLE}, not {span.text!r}."
            + " matern() is a term of the formula." * (kind == "matern")
        )
    axes, right, options = _arguments(inner, kind)
    if options:
        raise span.error("residual= takes no keywords. Model its variance with dispersion=.")
    if right is None and kind not in PROCESSES:
        raise span.error(f"{kind}() needs the subjects, as in {_EXAMPLE}.")
    bar = Bar(Predictor(False, (), ()), (), True, process := Process(kind, axes))
    match [()] if right is None else read_groups(right):
        case [group]:
            return replace(bar, group=group)
        case [(arm,), group] if arm in group:
            return replace(bar, group=group, process=replace(process, arm=arm))
    raise span.error("Right of the bar stand the subjects, or arm/subject for a matrix an arm.")


def _arguments(
    inner: Span, kind: str
) -> tuple[tuple[Expression, ...], Span | None, dict[str, Any]]:
    """The coordinates, what is right of any bar, and the keywords."""
    axes, right, options = [], None, dict[str, Any]()
    for part in inner.split(","):
        if part.at(1) == "=":
            if part.at(0) in options:
                raise part.error(f"{part.at(0)}= is given twice. Keep one.")
            options[part.at(0)] = _option(part, kind)
            continue
        if right is not None or part.find("||") or len(part.find("|")) > 1:
            raise part.error(f"{kind}() has one bar, after the coordinates: {kind}(t | g).")
        part, right = part.split("|") if part.find("|") else (part, None)  # type: ignore[assignment]
        axes.append(_axis(part, kind))
    if not 1 <= len(axes) <= (_MOST_AXES if kind == "matern" else 1) or len(set(axes)) < len(axes):
        raise inner.error(
            "matern() takes one to three different coordinates, and the others take one: "
            f"{kind}(t | g), or matern(x, y) for a map."
        )
    if options.get("sphere") and len(axes) != 2:
        raise inner.error("sphere=True takes two coordinates: the longitude, then the latitude.")
    return tuple(axes), right, options


def _axis(span: Span, kind: str) -> Expression:
    """glmmTMB's `0 + t`, `t + 0` and `t - 1` are read as t."""
    parts = [x for x in span.split("+") if x.text != "0"]
    if len(parts) == 1 and [x.text for x in parts[0].split("-")[1:]] == ["1"]:
        parts = parts[0].split("-")[:1]
    if len(parts) == 1 and parts[0] and parts[0].text not in (".", "1"):
        variable = read_expression(parts[0])
        if isinstance(variable.tree, ast.Name | ast.Call | ast.Attribute):
            return variable
    raise span.error(
        f"{kind}() takes columns of times or places, separated by commas: {kind}(t | g), or "
        "matern(x, y). Put arithmetic inside I()."
    )


def _option(part: Span, kind: str) -> Network | float | bool:
    name, value = part.at(0), part.cut(2)
    if name == "scale":
        if (inner := value.inside("nn")) is None:
            raise value.error("scale= takes a network, as in scale=nn(z).")
        network = read_network(inner, in_bar=False)
        return replace(network, options=(*network.options, ("rank", 1)))
    if name not in ("nu", "sphere") or kind != "matern":
        known = "nu=, sphere= and scale=" if kind == "matern" else "scale="
        raise part.error(f"{kind}() has no keyword '{name}'. It takes {known}.")
    choices: dict[str, Any] = _SMOOTHNESSES if name == "nu" else _TRUTHS
    if (text := "".join(value.text.split())) not in choices:
        wanted = "0.5, 1.5 or 2.5" if name == "nu" else "True or False"
        raise value.error(f"{name}= takes {wanted}, not '{value.text[:60]}'.")
    return choices[text]  # type: ignore[no-any-return]
