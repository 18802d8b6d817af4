"""Run the manual's examples. As a command, it puts their output and figures into the pages.

A `text` block straight after a `python` block is what that printed. A picture before the next
`python` block is its `figure`.
"""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[2]
_CODE = re.compile(r"^( *)```python *\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
_OUTPUT = re.compile(r"\s*```text\n(.*?)```", re.DOTALL)
_PICTURE = re.compile(r"!\[.*?\]\((.*?\.png)\)")


def pages() -> list[Path]:
    """Those that have examples."""
    found = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    return [page for page in found if _CODE.search(page.read_text(encoding="utf-8"))]


def run(page: Path) -> Iterator[tuple[int, str, Any]]:
    """For each block in turn: where it ends, what it printed, and the figure that it made."""
    text, names = page.read_text(encoding="utf-8"), dict[str, Any](__name__="__main__")
    plt.switch_backend("Agg")
    try:
        for block in _CODE.finditer(text):
            # Padded, so that a traceback gives the line of the page.
            code = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
            earlier = names.get("figure")
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, str(page), "exec"), names)
            figure = names.get("figure")
            yield block.end(), printed.getvalue(), None if figure is earlier else figure
    finally:
        plt.close("all")


def refresh(page: Path) -> None:
    text, edits = page.read_text(encoding="utf-8"), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for end, printed, figure in run(page):
            if output := _OUTPUT.match(text, end):
                lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
                edits.append((*output.span(1), lines))
            picture = _PICTURE.search(text[end:].partition("```python")[0])
            if figure is not None and picture:
                figure.savefig(page.parent / picture[1], dpi=100)
    for start, end, lines in reversed(edits):
        text = text[:start] + lines + text[end:]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        refresh(path)
