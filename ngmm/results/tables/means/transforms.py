"""The inverse of a transformed response, such as that of `log(y + 1) ~`."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ngmm.families.support import DISCRETE
from ngmm.formula.values.evaluation import compute
from ngmm.results.record.fit import Fit

Step = Callable[[Tensor], Tensor]

_LOG_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_INVERSES: dict[str, Step] = {
    "log1p": torch.expm1,
    "sqrt": lambda x: x.clamp(min=0).square(),
    "cbrt": lambda x: x**3,
    "exp": torch.log,
    "arcsin": lambda x: x.clamp(-math.pi / 2, math.pi / 2).sin(),
    "arcsinh": torch.sinh,
    "arctanh": torch.tanh,
}
_ROUNDING = 1e-6
_STANDARDISING = ("scale", "center", "standardize")
_RECORDING = ("round", "floor", "ceil", "as_numeric")  # these leave the response in its own units


@dataclass(frozen=True)
class Inverse:
    """What takes the modelled response back to the measured one."""

    steps: tuple[Step, ...] = ()
    log_unit: float | None = None  # if it is exp(log_unit x) times a constant; else None

    def __call__(self, values: Tensor) -> Tensor:
        for step in self.steps:
            values = step(values)
        return values


def response_inverse(fit: Fit) -> Inverse:
    """Return the inverse of the response's transform, or raise an error if it has none we know."""
    response = fit.encoder.plan.response
    if response is None or response.support in DISCRETE:
        return Inverse()
    node = response.outcomes[0].expression.tree
    inverses: list[tuple[str, Step]] = []
    while peeled := _peel(fit, node):
        node = peeled[0]
        inverses += peeled[1:]
    # What is left is the response: a column, or a mixture of several, such as y / n.
    columns = _columns(fit, node)
    is_function = len(set(columns)) == 1 < len(columns)
    inner = (x for x in ast.walk(node) if isinstance(x, ast.Call))
    if is_function or any(_name(x) not in _RECORDING for x in inner):
        raise ValueError(
            f"scale='response' cannot undo {response.name}. It undoes logs, roots, powers, logits "
            "and scale(). Use scale='link', or fit the plain response with a link."
        )
    if inverses and not _gives_back(fit, node, inverses):
        raise ValueError(
            f"{response.name} is the same for different responses, so scale='response' cannot undo "
            "it. Use scale='link'."
        )
    if all(kind in ("shift", "multiple") for kind, _ in inverses):  # only a change of units
        return Inverse()
    kinds, inverse = [kind for kind, _ in inverses], Inverse(tuple(step for _, step in inverses))
    is_log = kinds.count("log") == 1 and set(kinds[kinds.index("log") + 1 :]) <= {"multiple"}
    if is_log and set(kinds[: kinds.index("log")]) <= {"shift", "multiple", "scale"}:
        zero, one = inverse(torch.tensor([0.0, 1.0], dtype=torch.float64))
        return Inverse(inverse.steps, float((one / zero).log()))
    return inverse


def _gives_back(fit: Fit, core: ast.expr, inverses: list[tuple[str, Step]]) -> bool:
    """Return whether the steps recover the training responses, as they do not from y^2 if y < 0."""
    found = Inverse(tuple(step for _, step in inverses))(torch.tensor(fit.design.y)).numpy()
    wanted = _value(fit, core)
    return bool(np.allclose(found, wanted, atol=_ROUNDING * np.abs(wanted).max()))


def _peel(fit: Fit, node: ast.expr) -> tuple | None:
    """Return the argument of the outermost operation, then its kind and inverse if it has one."""
    match node:
        case ast.Call(args=[inner]) if _name(node) == "I":
            return (inner,)
        case ast.Call(args=[inner, *_]) if _name(node) in _STANDARDISING:
            x, y = (_value(fit, each) for each in (node, inner))
            low, high = x.argmin(), x.argmax()
            slope = (y[high] - y[low]) / (x[high] - x[low])
            return inner, ("scale", lambda z: y[low] + slope * (z - x[low]))
        case ast.Call(args=[inner, *rest]) if _name(node) in _LOG_BASES:
            bases = [float(_value(fit, x)) for x in (*rest, *(k.value for k in node.keywords))]
            unit = math.log(bases[0] if bases else _LOG_BASES[_name(node)])
            return inner, ("log", lambda z: (unit * z).exp())
        case ast.Call(args=[inner]) if _name(node) in _INVERSES:
            return inner, ("curve", _INVERSES[_name(node)])
        case ast.UnaryOp(op=ast.USub(), operand=inner):
            return inner, ("multiple", torch.neg)
        case ast.BinOp(left, ast.Div(), ast.BinOp(top, ast.Sub(), right)) if ast.dump(
            left
        ) == ast.dump(right) and not _columns(fit, top):  # the odds, y / (total - y)
            total = float(_value(fit, top))
            return left, ("curve", lambda z: total / (1 + 1 / z))
        case ast.BinOp(left, operator, right) if not (_columns(fit, left) and _columns(fit, right)):
            is_first = bool(_columns(fit, left))
            constant = float(_value(fit, right if is_first else left))
            if undone := _arithmetic(operator, constant, is_first):
                return left if is_first else right, undone
            raise ValueError("scale='response' cannot undo this response. Use scale='link'.")
    return None


def _arithmetic(operator: ast.operator, c: float, is_first: bool) -> tuple[str, Step] | None:
    """Return the kind and inverse of `y operator c`, or of `c operator y`."""
    match operator, is_first:
        case ast.Add(), _:
            return "shift", lambda z: z - c
        case ast.Sub(), _:
            return "shift", lambda z: z + c if is_first else c - z
        case ast.Mult(), _:
            return "multiple", lambda z: z / c
        case ast.Div(), True:
            return "multiple", lambda z: z * c
        case ast.Div(), False:
            return "curve", lambda z: c / z
        case ast.Pow(), True if c:
            return "curve", lambda z: z.clamp(min=0) ** (1 / c)
    return None


def _name(call: ast.AST) -> str:
    """Return the function's name, without any `np.` before it."""
    return ast.unparse(call.func).removeprefix("np.") if isinstance(call, ast.Call) else ""


def _columns(fit: Fit, node: ast.expr) -> list[str]:
    assert fit.encoder.plan.response is not None
    expression = fit.encoder.plan.response.outcomes[0].expression
    return [name for x in ast.walk(node) if (name := expression.column_at(x))]


def _value(fit: Fit, node: ast.expr) -> np.ndarray:
    assert fit.encoder.plan.response is not None
    outcome, table = fit.encoder.plan.response.outcomes[0], fit.require_table("a table of means")
    return np.asarray(compute(outcome.expression, node, table, dict(outcome.memory)), dtype=float)
