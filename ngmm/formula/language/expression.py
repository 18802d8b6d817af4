"""One variable of a formula, such as `x` or `log(x + 1)`, as a checked syntax tree."""

import ast
import difflib
import keyword
import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from ngmm.errors import FormulaError
from ngmm.formula import limits
from ngmm.formula.language import functions
from ngmm.formula.language.scanner import RESERVED, Span, quote, scan, unquote

# `&`, `|` and `!` become words so that they bind less tightly than comparisons, as in R.
_PYTHON = {
    **{"^": "**", "%%": "%", "%/%": "//", "%in%": "in", "TRUE": "True", "FALSE": "False"},
    **{"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"},
}
_NODES = (
    *(ast.Name, ast.Constant, ast.Attribute, ast.Call, ast.keyword, ast.List, ast.Tuple, ast.Dict),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Subscript, ast.Slice),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load),
)
_SHARES = "group_shares"  # the call that joins the columns of a factor's `mean(f | g)`
_MEAN = re.compile(r"(mean\(.* \| .*?\))(?:\[(.*)\])?", re.DOTALL)  # a name, and any level


@dataclass(frozen=True)
class Expression:
    """In `tree`, the name `_i` stands for `columns[i]`, so no column can hide a function."""

    text: str  # in one standard spelling
    source: str = field(compare=False)  # as written
    columns: tuple[str, ...] = field(compare=False)
    tree: ast.expr = field(compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_source, (self.source,)

    @property
    def is_column(self) -> bool:
        return self.column_at(self.tree) is not None

    @property
    def name(self) -> str:
        """What coefficients and messages call it."""
        return self.columns[0] if self.is_column else self.text

    @property
    def is_factor(self) -> bool:
        return called(self.tree) in functions.CATEGORICAL

    @property
    def operand(self) -> ast.expr:
        """The node that gives its value: of `C(x, ...)`, x."""
        tree = self.tree
        return tree.args[0] if isinstance(tree, ast.Call) and self.is_factor else tree

    @property
    def is_direct(self) -> bool:
        """Whether the value is a column as it stands: `x` or `C(x)`."""
        return self.column_at(self.operand) is not None

    @property
    def means(self) -> tuple["MeanTerm", ...]:
        """The group means among its columns."""
        return tuple(dict.fromkeys(filter(None, map(mean_named, self.columns))))

    @property
    def data_columns(self) -> tuple[str, ...]:
        """The columns that the user's data must have: for a group mean, those behind it."""
        each = (x.columns if (x := mean_named(name)) else (name,) for name in self.columns)
        return tuple(dict.fromkeys(name for names in each for name in names))

    @property
    def shared_levels(self) -> list[str] | None:
        """The level of each column, if the value is the shares of a factor."""
        found = map(_MEAN.fullmatch, self.columns)
        return [x[2] for x in found if x] if called(self.tree) == _SHARES else None

    def column_at(self, node: ast.AST) -> str | None:
        is_column = isinstance(node, ast.Name) and node.id.startswith("_")
        return self.columns[int(node.id[1:])] if is_column else None  # type: ignore[attr-defined]

    def part(self, node: ast.expr) -> "Expression":
        return from_source(_spell(node, self.columns))

    def unknown_calls(self) -> list[str]:
        """The functions and attributes used that are not known to be harmless."""
        unknown = []
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Attribute):
                owner = node.value.id if isinstance(node.value, ast.Name) else ""
                if node.attr not in functions.KNOWN_MODULES.get(owner, functions.KNOWN_METHODS):
                    unknown.append(_spell(node, self.columns))
        return unknown


@dataclass(frozen=True)
class MeanTerm:
    """`mean(x | g)`. Expressions read it as a column, whose name is its standard spelling."""

    variable: Expression
    group: tuple[Expression, ...]

    @property
    def name(self) -> str:
        return f"mean({self.variable.text} | {':'.join(x.text for x in self.group)})"

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for x in (self.variable, *self.group) for name in x.columns)


@lru_cache(maxsize=4096)
def mean_named(column: str) -> MeanTerm | None:
    """Return the group mean that a column's name spells, if it spells one."""
    if not (match := _MEAN.fullmatch(column)):
        return None
    try:
        return _read_mean(scan(match[1]))
    except FormulaError:
        return None


def shares_of(columns: list[str]) -> Expression:
    """Return the variable whose columns are the shares of a factor's levels."""
    return from_source(f"{_SHARES}({', '.join(map(quote, columns))})")


def _read_mean(span: Span) -> MeanTerm | None:
    """With more than names right of it, the bar is a logical "or", as in R."""
    if (inner := span.inside("mean")) is None or not (bars := inner.find("|")):
        return None
    left, names = inner.cut(0, bars[-1]), inner.cut(bars[-1] + 1).split(":")
    if not all(len(x) == 1 and x.tokens[0].kind in ("name", "quoted") for x in names):
        return None
    if (variable := read_expression(left)).means:
        raise left.error("One group mean cannot hold another. Compute it as a column of the data.")
    return MeanTerm(variable, tuple(dict.fromkeys(map(read_expression, names))))


def called(node: ast.AST) -> str | None:
    """The name of the function, if the node calls one by a bare name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def from_column(column: str) -> Expression:
    return Expression(quote(column), quote(column), (column,), ast.Name("_0", ast.Load()))


def from_source(source: str) -> Expression:
    return read_expression(scan(source))


def read_expression(span: Span) -> Expression:
    if not span:
        raise span.error("Something is missing here. Add a column's name.")
    if len(span) == 1 and span.at(0) in RESERVED:
        return from_column(span.at(0))
    braced = span.inside(bracket="{")
    found: dict[str, int] = {}
    code = f"I({_python(braced, found)})" if braced else _python(span, found)
    columns = tuple(found)
    try:
        tree = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise span.error(
            f"Cannot read '{span.text[:60]}'. Check its operators and commas, and put any name "
            "that holds spaces or symbols in backticks."
        ) from None
    tree = _releveled(tree, span) if called(tree) == "relevel" else tree
    _check(tree, span)
    if not columns:
        raise span.error(f"'{span.text[:60]}' reads no column. Write a name without quotes.")
    if called(tree) == _SHARES:
        if not (term := mean_named(columns[0])):
            raise span.error("For the shares of a factor in each group, write mean(f | g).")
        return Expression(term.name, span.text, columns, tree)
    return Expression(_spell(tree, columns), span.text, columns, tree)


def _releveled(tree: Any, span: Span) -> ast.expr:
    """R's relevel(x, ref) is C(x, Treatment(ref))."""
    x, *rest = [*tree.args, *(k.value for k in tree.keywords if k.arg == "ref")] or [None]
    if len(rest) != 1 or len(tree.args) + len(tree.keywords) != 2:
        raise span.error("relevel() takes a factor and a level, as in relevel(x, ref='b').")
    x = x.args[0] if called(x) in functions.CATEGORICAL and len(x.args) == 1 else x
    return ast.parse(f"C({ast.unparse(x)}, Treatment({ast.unparse(rest[0])}))", mode="eval").body


def _python(span: Span, columns: dict[str, int]) -> str:
    """The span as Python code, with placeholders for the columns, which are added to `columns`."""

    def placeholder(column: str) -> str:
        return f"_{columns.setdefault(column, len(columns))}"

    words: list[str] = []
    resume = 0
    for i, token in enumerate(span.tokens):
        text, before, after = token.text, span.at(i - 1), span.at(i + 1)
        if i < resume:
            continue
        end = i + span.cut(i).find(")")[0] + 1 if (text, after) == ("mean", "(") else i
        if term := _read_mean(span.cut(i, end)):
            words.append(placeholder(term.name))
            resume = end
        elif token.kind == "string" and (span.at(i - 2), before, after) == ("Q", "(", ")"):
            words[-2:] = ["(", placeholder(unquote(token))]
        elif token.kind == "string":
            words.append(repr(unquote(token)))
        elif token.kind == "quoted":
            words.append(placeholder(unquote(token)))
        elif token.kind != "name" or text in RESERVED:
            words.append(_PYTHON.get(text, text))
        elif _is_code(span, i):
            words.append(text)
        elif after == "(" and text in functions.R_NAMES:
            words.append(functions.R_NAMES[text])
        elif after == "(" and ("." not in text or text in functions.REFUSED):
            if text not in functions.BARE:
                raise span.error(_no_function(text), i)
            words.append(text)
        else:
            # A dot belongs to the name, as in R, unless a method or an accessor follows it.
            method = re.search(r"\.(dt|str)\..*" + (r"|\.[^.]*$" if after == "(" else ""), text)
            cut = method.start() if method and method.start() else len(text)
            words.append(placeholder(text[:cut]) + text[cut:])
    return " ".join(words)


def _is_code(span: Span, i: int) -> bool:
    """Whether a name is a keyword argument, `Q`, an attribute or a contrast, and so no column."""
    text, before, after = span.at(i), span.at(i - 1), span.at(i + 1)
    return (
        after == "="
        or (text == "Q" and after == "(" and span.at(i + 2)[:1] in ("'", '"'))
        or text.startswith(("np.", "contr."))
        or (text[0] == "." and before.endswith((")", "]", "`")))
        or (text in functions.CONTRASTS and span.at(0) in functions.CATEGORICAL and i > 2)
    )


def _no_function(name: str) -> str:
    if name in functions.REFUSED:
        return f"{name}() cannot be used here. {functions.REFUSED[name]}"
    near = difflib.get_close_matches(name.lower()[:50], [*functions.BARE, "nn", "offset", "cbind"])
    hint = f"Did you mean {near[0]}()?" if near else "Compute it as a column of the data."
    return f"There is no function {name}(), and a formula cannot see your own. {hint}"


def _check(tree: ast.expr, span: Span) -> None:
    stack: list[tuple[ast.AST, int]] = [(tree, 0)]
    while stack:
        node, depth = stack.pop()
        word = getattr(node, "attr", None) or getattr(node, "arg", None) or ""
        if depth > limits.EXPRESSION_DEPTH:
            problem = f"chains more than {limits.EXPRESSION_DEPTH} operations"
        elif not isinstance(node, _NODES) or word.startswith("_") or keyword.iskeyword(word):
            problem = "holds code that a formula cannot run"
        elif isinstance(node, ast.Call) and not _is_function(node.func):
            problem = "calls something that is not a function"
        elif isinstance(node, ast.Name) and not re.fullmatch(r"_\d+|np|contr", node.id):
            problem = "" if node.id in functions.BARE else f"uses the unknown name {node.id}"
        elif isinstance(node, ast.Tuple) and node is tree:
            problem = "is a list where one value is needed"
        else:
            problem = ""
        if problem:
            raise span.error(f"'{span.text[:60]}' {problem}. Compute it as a column of the data.")
        if isinstance(node, ast.Attribute) and word in functions.REFUSED:
            raise span.error(_no_function(word))
        encloses_all = node is tree and getattr(node, "args", None)
        if called(node) in (*functions.CATEGORICAL, "relevel") and not encloses_all:
            raise span.error(f"{called(node)}() must enclose a whole variable, as in C(x).")
        stack.extend((child, depth + 1) for child in ast.iter_child_nodes(node))


def _is_function(node: ast.expr) -> bool:
    return isinstance(node, ast.Attribute) or getattr(node, "id", "") in functions.BARE


def _spell(tree: ast.expr, columns: tuple[str, ...]) -> str:
    copy = ast.parse(ast.unparse(tree), mode="eval")
    for node in ast.walk(copy):
        if isinstance(node, ast.Name) and node.id.startswith("_"):
            name = columns[int(node.id[1:])]
            node.id = name if name.endswith(")") and mean_named(name) else quote(name)
    return ast.unparse(copy)
