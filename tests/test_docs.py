"""Run the ```python blocks of each page, top to bottom, as a reader would."""

import ast
import pkgutil
import re

import pytest

from docs.tools import examples

ROOT = examples.ROOT


def test_readme_has_an_example_that_is_run():
    assert ROOT / "README.md" in examples.pages()


@pytest.mark.parametrize("page", examples.pages(), ids=lambda page: page.name)
def test_code_on_the_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(list(examples.run(page))) == page.read_text(encoding="utf-8").count("```python")


def test_the_contents_list_every_page():
    listed = re.findall(r"^- \[.*?\]\((.*?)\)", (ROOT / "docs/index.md").read_text("utf-8"), re.M)
    assert sorted([*listed, "index.md"]) == sorted(page.name for page in ROOT.glob("docs/*.md"))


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
