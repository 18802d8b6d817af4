"""A summary as text, HTML, LaTeX and Markdown. Nothing here knows what a model is."""

import html
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ngmm.results.display import latex

WIDTH = 80
_NARROWEST_LABEL = 16


@dataclass(frozen=True)
class Panel:
    """A table of formatted cells: some columns of labels, then numbers."""

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # how many columns are labels
    spare: int = 0  # how many of the last columns plain text may leave out, to keep its width

    def cells(self, escape: Callable[[str], str]) -> list[list[str]]:
        """The headers, then the rows."""
        return [[escape(cell) for cell in row] for row in (self.headers, *self.rows)]

    def tabulate(self, cells: list[list[str]], style: str) -> str:
        from tabulate import tabulate

        sides = ["left" if j < self.labels else "right" for j in range(len(cells[0]))]
        if style == "plain":  # As headers, they would each be padded by two more spaces.
            return tabulate(cells, tablefmt=style, colalign=sides, disable_numparse=True)
        return tabulate(cells[1:], cells[0], style, colalign=sides, disable_numparse=True)


@dataclass(frozen=True, repr=False)
class Summary:
    """Formatted tables with their notes, as `summary()` returns them.

    It prints as text, and shows as HTML in a notebook.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
        >>> str(fit.summary()) == fit.summary().as_text()
        True
    """

    _title: str
    _facts: Sequence[tuple[str, str]]
    _panels: Sequence[Panel]
    _notes: Sequence[str] = ()

    def as_text(self) -> str:
        """Write the summary as plain text, within 80 columns where it can.

        Returns:
            The text. Where names are long, it leaves out the intervals.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> "Days" in fit.summary().as_text()
            True
        """
        indent = max((len(label) for label, _ in self._facts), default=0) + 2
        head = [_wrap(f"{label}:".ljust(indent), text) for label, text in self._facts]
        parts = ["\n".join([_wrap("", self._title), *head]).lstrip("\n")]
        for panel in self._panels:
            table = textwrap.indent(_text_table(panel), "  ")
            parts.append(f"{panel.title}:\n{table}" if panel.title else table)
        if self._notes:
            parts.append("\n".join(["Notes:", *(_wrap("  - ", note) for note in self._notes)]))
        return "\n\n".join(filter(None, parts))

    def as_html(self) -> str:
        """Write the summary as HTML.

        Returns:
            The text of one `div` element, which needs no style sheet.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.summary().as_html()[:4]
            '<div'
        """
        facts = "<br>\n".join(f"<b>{_html(k)}:</b> {_html(text)}" for k, text in self._facts)
        parts = [f"<h4>{_html(self._title)}</h4>" if self._title else "", f"<p>{facts}</p>"]
        parts += map(_html_table, self._panels)
        if self._notes:
            items = "".join(f"<li>{_html(note)}</li>" for note in self._notes)
            parts.append(f'<b>Notes</b><ul style="margin-top: 0.2em">{items}</ul>')
        # These classes stop MathJax from typesetting whatever lies between two dollar signs.
        opening = '<div class="tex2jax_ignore mathjax_ignore" style="max-width: 50em">'
        return "\n".join([opening, *parts, "</div>"])

    def as_latex(self) -> str:
        """Write the summary as LaTeX, in paragraphs and tabulars that need no package.

        Returns:
            The text. If any characters need a special font, a comment on the first line lists them.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> "tabular" in fit.summary().as_latex()
            True
        """
        facts = [f"{_latex(label)}: {_latex(text)}" for label, text in self._facts]
        heading = [rf"\textbf{{{_latex(self._title)}}}"] if self._title else []
        parts = [" \\\\\n".join([*heading, *facts])]
        for panel in self._panels:
            title = f"\\textbf{{{_latex(panel.title)}}} \\\\\n" if panel.title else ""
            parts.append(title + panel.tabulate(panel.cells(_latex), "latex_raw"))
        if self._notes:
            parts.append(" \\\\\n".join([r"\textbf{Notes}", *map(_latex, self._notes)]))
        return latex.with_requirements("\\noindent\n" + "\n\n\\medskip\\noindent\n".join(parts))

    def as_markdown(self) -> str:
        """Write the summary as Markdown.

        Returns:
            The text, with pipe tables.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> "| Days" in fit.summary().as_markdown()
            True
        """
        facts = (f"- {_markdown(label)}: {_markdown(text)}" for label, text in self._facts)
        parts = [f"**{_markdown(self._title)}**" if self._title else "", "\n".join(facts)]
        for panel in self._panels:
            parts.append(f"**{_markdown(panel.title)}**" if panel.title else "")
            parts.append(panel.tabulate(panel.cells(_markdown), "pipe"))
        if self._notes:
            parts += ["**Notes**", "\n".join(f"- {_markdown(note)}" for note in self._notes)]
        return "\n\n".join(filter(None, parts))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def printable(text: str) -> str:
    """One line with no control characters, which could redraw a terminal."""
    line = re.sub(r"\s*[\n\r\t]\s*", " ", text)
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


def _wrap(lead: str, text: str) -> str:
    wrapper = textwrap.TextWrapper(WIDTH, lead, " " * len(lead), break_on_hyphens=False)
    return wrapper.fill(printable(text))


def _text_table(panel: Panel) -> str:
    """Within the page where it can be: without the spare columns, then with its labels folded."""

    def excess() -> int:
        return sum(max(map(len, column)) + 2 for column in zip(*cells, strict=True)) - WIDTH

    cells = panel.cells(printable)
    if excess() > 0 and panel.spare:
        cells = [row[: -panel.spare] for row in cells]
    widths = [max(len(row[j]) for row in cells) for j in range(panel.labels)]
    for j in sorted(range(panel.labels), key=lambda j: -widths[j]):
        if excess() > 0:
            width = max(widths[j] - excess(), _NARROWEST_LABEL)
            cells = [line for row in cells for line in _fold(row, j, width)]
    return "\n".join(line.rstrip() for line in panel.tabulate(cells, "plain").splitlines())


def _fold(row: list[str], column: int, width: int) -> list[list[str]]:
    first, *rest = textwrap.wrap(row[column], width) or [""]
    blank = [""] * len(row)
    pieces = [(row, first), *((blank, piece) for piece in rest)]
    return [[*line[:column], piece, *line[column + 1 :]] for line, piece in pieces]


def _html_table(panel: Panel) -> str:
    def line(tag: str, row: list[str], style: str = "") -> str:
        sides = ["left" if j < panel.labels else "right" for j in range(len(row))]
        cells = (
            f'<{tag} style="text-align: {side}; padding: 0.15em 0.7em{style}">{cell}</{tag}>'
            for side, cell in zip(sides, row, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    headers, *rows = panel.cells(_html)
    return "\n".join(
        [
            f"<b>{_html(panel.title)}</b>" if panel.title else "",
            '<table style="border-collapse: collapse; margin: 0.2em 0 1em">',
            f"<thead>{line('th', headers, '; border-bottom: 1px solid')}</thead><tbody>",
            *(line("td", row) for row in rows),
            "</tbody></table>",
        ]
    )


def _html(text: str) -> str:
    return html.escape(printable(text))


def _latex(text: str) -> str:
    return latex.escape(printable(text))


def _markdown(text: str) -> str:
    # Every dialect reads entities; not all let a backslash escape these three.
    escaped = html.escape(printable(text), quote=False)
    return re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", escaped)
