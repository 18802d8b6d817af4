"""Every public name has a page in the reference, a full docstring, and an example that runs."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import ngmm
import ngmm.sklearn
from docs.tools.public import entries, is_received, members

ENTRIES = entries()
# Only the author of a family needs their members, so one example on the class serves them all.
FOR_AUTHORS = ("families.Family", "families.links.Link")
# No bundled data suit it, so its members' examples go on from the class's simulated ones.
CONTINUED = "LatentResults"


def unwrapped(member):
    return getattr(member, "__func__", member)


MEMBERS = {
    f"{name}.{own}": unwrapped(member)
    for name, entry in ENTRIES.items()
    if inspect.isclass(entry)
    for own, member in members(entry)
}
EVERYTHING = ENTRIES | MEMBERS


def docstring(name):
    """Its own, and never one that it inherits or that `dataclass` made."""
    text = inspect.cleandoc(EVERYTHING[name].__doc__ or "")
    return "" if text.startswith(f"{name.rpartition('.')[2]}(") else text


def listed(text, heading):
    section = re.search(rf"^{heading}:\n((?: .*\n?)+)", text, re.MULTILINE)
    lines = re.findall(r"^    ([\w*][\w*, ]*): \S", section[1] if section else "", re.MULTILINE)
    return {name.lstrip("*") for line in lines for name in line.split(", ")}


def arguments(name):
    value = EVERYTHING[name]
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    if not callable(value) or is_error or (name in ENTRIES and is_received(name)):
        return set()
    return set(inspect.signature(value).parameters) - {"self", "cls"}


def test_every_public_name_has_a_page():
    modules = ngmm, ngmm.families, ngmm.datasets, ngmm.sklearn
    public = {name: getattr(x, name) for x in modules for name in x.__all__}
    places = {(name.rpartition(".")[2], entry) for name, entry in ENTRIES.items()}
    assert [x for x in public.items() if not inspect.ismodule(x[1]) and x not in places] == []
    assert {"predict", "aic", "resid"} <= dict(members(ngmm.NGMMResults)).keys()


def test_every_docstring_begins_with_a_sentence_on_one_line():
    assert [x for x in EVERYTHING if not re.match(r".+\.(\n\n|$)", docstring(x))] == []


def test_the_arguments_that_are_described_are_those_of_the_signature():
    names = (x for x in EVERYTHING if x.rpartition(".")[0] not in FOR_AUTHORS)
    wrong = {x: arguments(x) ^ listed(docstring(x), "Args") for x in names}
    assert {name: x for name, x in wrong.items() if x} == {}


def test_every_function_says_what_it_returns():
    lacking = [
        name
        for name, value in EVERYTHING.items()
        if inspect.isfunction(value)
        and name.rpartition(".")[0] not in FOR_AUTHORS
        and inspect.signature(value).return_annotation is not None
        and "\nReturns:\n" not in docstring(name)
    ]
    assert lacking == []


@pytest.mark.parametrize("name", [name for name, x in ENTRIES.items() if inspect.isclass(x)])
def test_every_class_attribute_is_described(name):
    ours = [x for x in ENTRIES[name].__mro__ if x.__module__.startswith("ngmm")]
    text = [inspect.cleandoc(x.__doc__ or "") for x in ours]
    described = {own for x in text for own in listed(x, "Args") | listed(x, "Attributes")}
    plain = {own for x in ours for own, value in vars(x).items() if not hasattr(value, "__get__")}
    assert {own for own in plain if not own.startswith("_")} <= described


def test_help_shows_the_real_arguments():
    assert list(inspect.signature(ngmm.NegativeBinomial).parameters) == [
        "link",
        "alpha",
        "variance",
    ]
    assert [name for name in EVERYTHING if arguments(name) & {"_", "__", "args", "kwargs"}] == []


def run(name, variables):
    example = doctest.DocTestParser().get_doctest(docstring(name), variables, name, None, None)
    assert "\nExample:\n" in docstring(name) and any(x.want for x in example.examples)
    report = []
    failed, _ = doctest.DocTestRunner(verbose=False).run(
        example, out=report.append, clear_globs=False
    )
    assert not failed, "".join(report)
    return example.globs


@pytest.fixture(scope="module")
def continued():
    return run(CONTINUED, {})


def with_examples():
    """One name for each docstring, since classes share some members."""
    names = (x for x in EVERYTHING if x.rpartition(".")[0] not in FOR_AUTHORS)
    found = {}
    for name in names:
        found.setdefault(docstring(name) or name, name)
    return list(found.values())


@pytest.mark.filterwarnings("error::ngmm.DataWarning", "error::ngmm.ConvergenceWarning")
@pytest.mark.parametrize("name", with_examples())
def test_the_example_prints_what_it_shows(name, request, tmp_path, monkeypatch):
    pyplot.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    run(name, request.getfixturevalue("continued") if name.startswith(f"{CONTINUED}.") else {})
    pyplot.close("all")
