"""Every public name says what it takes and gives, and its examples run."""

import doctest
import inspect
import re

import numpy as np
import pytest
from support import ROOT

import cvxyield as cy
from cvxyield.internal import MARK

API_PAGES = "\n".join(
    path.read_text("utf-8") for path in sorted((ROOT / "docs" / "api").glob("*.rst"))
)


def public_names():
    """All that the site shows: what its directives name, and the members that they list."""
    for name, members in re.findall(
        r"auto\w+:: (\S+)\n(?:\s+:inherited-members:\n)?(?:\s+:members: (.*))?", API_PAGES
    ):
        yield name
        yield from (f"{name}.{member}" for member in members.split(", ") if member)


def found(name):
    thing = cy
    for part in name.split(".")[1:]:
        thing = getattr(thing, part)
    return thing


def entries(docstring, *sections):
    """The names that head the entries of these sections."""
    bodies = re.findall(
        rf"(?ms)^(?:{'|'.join(sections)})\n-+\n(.*?)(?=\n\n\w+\n-+\n|\Z)", docstring
    )
    heads = re.findall(r"(?m)^\S[^:\n]*", "\n".join(bodies))
    return {name.strip(" *") for head in heads for name in head.split(",")}


NAMES = list(public_names())


def test_the_site_has_every_public_name():
    wanted = set()
    for name in cy.__all__:
        thing = getattr(cy, name)
        wanted |= {f"{name}.{own}" for own in thing.__all__} if inspect.ismodule(thing) else {name}
    assert {f"cvxyield.{name}" for name in wanted} - set(NAMES) == set()


@pytest.mark.parametrize("name", NAMES)
def test_a_docstring_has_each_argument_and_the_result(name):
    thing = found(name)
    assert (docstring := inspect.getdoc(thing))
    if not callable(thing) or (
        inspect.isclass(thing)
        and not inspect.isfunction(thing.__init__)
        and not hasattr(thing, "_fields")
    ):
        return
    signature = inspect.signature(thing)
    arguments = {
        argument for argument in signature.parameters if argument != "self" and argument[0] != "_"
    }
    assert (
        entries(docstring, "Parameters")
        <= arguments
        <= entries(docstring, "Parameters", "Attributes")
    )
    assert bool(entries(docstring, "Returns")) == (
        not inspect.isclass(thing) and signature.return_annotation != "None"
    )


@pytest.mark.parametrize(
    "name", [name for name in NAMES if ">>>" in (inspect.getdoc(found(name)) or "")]
)
def test_an_example_runs(name):
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(found(name)), {"cy": cy, "np": np}, name, None, 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("kind", ["Model", "Plan", "Policy", "Publisher", "Scenarios"])
def test_a_member_is_on_the_site_or_marked_as_internal(kind):
    owner = getattr(cy, kind)
    described = entries(inspect.getdoc(owner), "Parameters", "Attributes")
    unmarked = [
        member
        for member in dir(owner)
        if not member.startswith("_")
        and f"cvxyield.{kind}.{member}" not in NAMES
        and member not in described
        and not (inspect.getdoc(getattr(owner, member)) or "").startswith(MARK)
    ]
    assert unmarked == []
