"""Run the ```python blocks of each page, top to bottom, as a reader would."""

import ast
import pkgutil
import re
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python *\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def blocks(page):
    """Each block's code, padded so that a traceback gives the line of the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])
        for match in BLOCK.finditer(text)
    ]


PAGES = [
    page for page in [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))] if blocks(page)
]


def test_readme_has_an_example_that_is_run():
    assert ROOT / "README.md" in PAGES


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_on_the_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    names = {"__name__": "__main__"}
    try:
        for code in blocks(page):
            exec(compile(code, str(page), "exec"), names)
    finally:
        plt.close("all")


def test_each_listed_warning_is_in_the_package():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.glob("ngmm/**/*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree))
    texts = " ".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    page = (ROOT / "docs/limits.md").read_text(encoding="utf-8").partition("## Warnings")[2]
    cells = re.findall(r"^\| (?!it says)(.*?) \|", page, re.MULTILINE)
    phrases = [phrase for cell in cells for phrase in re.split(r"; | \.\.\. ", cell)]
    assert phrases and [phrase for phrase in phrases if phrase not in texts] == []


def test_every_function_that_the_design_names_exists():
    page = (ROOT / "docs/design.md").read_text(encoding="utf-8")
    modules = "|".join(path.stem for path in ROOT.glob("ngmm/[a-z]*"))
    names = re.findall(rf"`((?:{modules})(?:\.\w+)+)(?<!\.py)`", page)
    assert len(names) > 30
    for name in names:
        assert pkgutil.resolve_name(f"ngmm.{name}") is not None
