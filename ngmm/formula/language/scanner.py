"""Formula text as tokens whose brackets are known to match."""

import re
from dataclasses import dataclass

from ngmm.errors import FormulaError
from ngmm.formula import limits

_NAME = r"\.?[^\W\d][\w.\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>{_NAME})
    |(?P<quoted>`(?:[^`]|``)+`)
    |(?P<string>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
    |(?P<symbol>%in%|%/%|%%|\*\*|//|\|\||&&|[<>=!]=|[-+*/^:|~,.%<>=!&()\[\]{{}}])""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
RESERVED = frozenset({"and", "or", "not", "in", "True", "False", "None", "TRUE", "FALSE"})


@dataclass(frozen=True)
class Token:
    kind: str  # "number", "name", "quoted", "string" or "symbol"
    text: str
    start: int
    depth: int  # the brackets around it; a bracket is not around itself


@dataclass(frozen=True)
class Span:
    """A run of tokens, with the formula they came from so that errors can point into it."""

    formula: str
    tokens: tuple[Token, ...]
    start: int

    def __len__(self) -> int:
        return len(self.tokens)

    @property
    def text(self) -> str:
        if not self.tokens:
            return ""
        return self.formula[self.start : self.tokens[-1].start + len(self.tokens[-1].text)]

    def at(self, position: int) -> str:
        """A token's text, or "" beyond either end."""
        return self.tokens[position].text if 0 <= position < len(self) else ""

    def cut(self, first: int, stop: int | None = None) -> "Span":
        start = self.tokens[first].start if first < len(self) else self.start + len(self.text)
        return Span(self.formula, self.tokens[first:stop], start)

    def find(self, *symbols: str) -> list[int]:
        """Where the symbols stand outside all brackets."""
        depth = self.tokens[0].depth if self.tokens else 0
        return [i for i, t in enumerate(self.tokens) if t.depth == depth and t.text in symbols]

    def split(self, *symbols: str) -> list["Span"]:
        edges = [-1, *self.find(*symbols), len(self)]
        return [self.cut(a + 1, b) for a, b in zip(edges, edges[1:], strict=False)]

    def inside(self, function: str = "", bracket: str = "(") -> "Span | None":
        """The contents, if the whole span is `function(...)`."""
        first = 1 if function else 0
        if (function and self.at(0) != function) or self.at(first) != bracket:
            return None
        whole = self.find(_CLOSERS[bracket])[0] == len(self) - 1
        return self.cut(first + 1, len(self) - 1) if whole else None

    def error(self, message: str, position: int = 0) -> FormulaError:
        return pointing(self.formula, self.cut(position).start, message)


def scan(formula: str) -> Span:
    if len(formula) > limits.FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters, and the limit is "
            f"{limits.FORMULA_LENGTH:,}. Write nn(.) for all remaining columns, or shorten names."
        )
    tokens: list[Token] = []
    opened: list[Token] = []
    position = 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None:
            raise pointing(formula, position, _stray(formula[position]))
        text = match.group()
        if text in _CLOSERS.values() and not (opened and _CLOSERS[opened.pop().text] == text):
            raise pointing(formula, position, f"This '{text}' has no partner. Check the brackets.")
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), text, position, len(opened)))
        if text in _CLOSERS:
            opened.append(tokens[-1])
        if len(opened) > limits.NESTING:
            message = f"Brackets nest more than {limits.NESTING} deep. Simplify the term."
            raise pointing(formula, position, message)
        position = match.end()
    if opened:
        last = opened[-1]
        message = f"This '{last.text}' is never closed. Add a '{_CLOSERS[last.text]}'."
        raise pointing(formula, last.start, message)
    return Span(formula, tuple(tokens), tokens[0].start if tokens else 0)


def _stray(character: str) -> str:
    if character in "`'\"":
        return f"This {character} is never closed, or encloses nothing. Check the quotes."
    return f"A formula cannot hold {character!r}. If it is part of a name, put that in backticks."


def pointing(formula: str, position: int, message: str) -> FormulaError:
    """An error that shows the formula, with a caret under `position`."""
    first, stop = max(0, position - 50), position + 25
    before = ("..." if first else "") + formula[first:position]
    line = before + formula[position:stop] + ("..." if stop < len(formula) else "")
    line = "".join(character if character.isprintable() else " " for character in line)
    return FormulaError(f"{message}\n    {line}\n    {' ' * len(before)}^")


def quote(column: str) -> str:
    """A column's name as a formula must spell it."""
    special = column in RESERVED or re.search(r"^(np\.|contr\.|\.)|\.(dt|str)\.", column)
    if re.fullmatch(_NAME, column) and not special:
        return column
    return "`" + column.replace("`", "``") + "`"


def unquote(token: Token) -> str:
    """The name or string that a token spells."""
    if token.kind == "quoted":
        return token.text[1:-1].replace("``", "`")
    if token.kind == "string":
        return re.sub(r"""\\(['"\\])""", r"\1", token.text[1:-1])
    return token.text
