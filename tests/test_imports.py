"""No module or folder imports itself by way of others, even within a function or for typing."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import ngmm


def imports(root):
    """What each module imports from the package. `from a import b` may import a.b."""
    files = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in root.rglob("*.py")
    }
    found = {}
    for module, path in files.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import, which is not followed"
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                names |= {name if name in files else node.module for name in inner}
        found[module] = names & files.keys()
    return found


def between_folders(graph):
    """Each import as one between the two neighbours, files or folders, that it joins."""
    found = {}
    for module, names in graph.items():
        for name in names:
            own, other = module.split("."), name.split(".")
            pairs = enumerate(zip(own, other, strict=False), 1)
            if depth := next((depth for depth, (a, b) in pairs if a != b), None):
                found.setdefault(".".join(own[:depth]), set()).add(".".join(other[:depth]))
    return found


@pytest.fixture(scope="module")
def graph():
    return imports(Path(ngmm.__file__).parent)


@pytest.mark.parametrize("view", [dict, between_folders])
def test_there_is_no_import_cycle(graph, view):
    assert set(TopologicalSorter(view(graph)).static_order()) >= {"ngmm.api", "ngmm.results"}


def test_a_cycle_is_found_through_a_function_and_a_typing_block(tmp_path):
    (root := tmp_path / "package").mkdir()
    (root / "a.py").write_text("def f():\n    from package import b")
    (root / "b.py").write_text("if TYPE_CHECKING:\n    from package.a import f")
    with pytest.raises(CycleError):
        TopologicalSorter(imports(root)).prepare()
