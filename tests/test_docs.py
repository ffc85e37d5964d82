"""The manual's examples run, and it lists what the code has."""

import io
import json
import re
import shlex
import sys
from pathlib import Path

import pytest
from support import FIXTURES, ROOT, expecting

import cvxyield as cy
from cvxyield import limits
from cvxyield.cli.parser import build_parser
from cvxyield.io.schema import validated

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The examples' book is a running one, and every command says so.
RUNNING_BOOK = "prorated to", "left out, and owing nothing"
# What a traffic report is warned of, and a log that is too short for a backtest.
OF_FORECASTS = (
    "the log has days but no hours",
    "the forecast does not go by",
    "the forecast lacks 21 days",
    ".*each row was weighted by",
)


def blocks(page, *languages):
    return re.findall(
        rf"^```({'|'.join(languages)})\n(.*?)^```", page.read_text("utf-8"), re.S | re.M
    )


def manual(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def run_commands(script, cli, monkeypatch):
    """The manual's shell blocks, in this process: files written by `cat`, and our commands."""
    here_document = re.compile(r"^cat > (\S+) <<END\n(.*?)^END\n", re.S | re.M)
    for name, content in here_document.findall(script):
        Path(name).write_text(content)
    for line in here_document.sub("", script).replace("|\n", "|").splitlines():
        words, given = shlex.split(line), ""
        if words[0] == "echo":
            _, given, pipe, *words = words
            assert pipe == "|"
        assert words[0] == "cvxyield", line
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(given.encode())))
        code, out, errors = cli(*words[1:])
        assert code == 0 and '"error"' not in out, (line, out, errors)
        assert not re.findall(f"warning: (?!{'|'.join(RUNNING_BOOK + OF_FORECASTS)}).*", errors)


@expecting(*RUNNING_BOOK, *OF_FORECASTS)
@pytest.mark.usefixtures("short_timetable")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python", "sh")], ids=lambda page: page.stem
)
def test_the_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The README's reader brings their own files; the tutorial's first block stands in for them.
    own_files = blocks(ROOT / "docs" / "tutorial.md", "python")[:1] if page.stem == "README" else []
    if own_files:
        (tmp_path / "model.toml").write_text(blocks(page, "toml")[0][1])
    names = {}
    for language, code in own_files + blocks(page, "python", "sh"):
        if language == "python":
            exec(code, names)
        else:
            run_commands(code, cli, monkeypatch)
    if page.stem == "gallery":
        assert {path.name for path in tmp_path.glob("*.png")} == set(
            re.findall(r"pictures/(\w+\.png)", page.read_text())
        )
    if own_files:
        assert "travel" in (tmp_path / "report.html").read_text("utf-8")


def test_the_toml_examples_have_valid_keys():
    import tomllib

    sections = [
        validated(tomllib.loads(code)) for page in PAGES for _, code in blocks(page, "toml")
    ]
    assert any(section.exchange for section in sections) and any(
        section.constraints for section in sections
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_every_public_name_flag_and_limit_is_in_the_manual():
    assert [
        name for name in cy.__all__ if not (getattr(cy, name) and f"`{name}" in manual("python.md"))
    ] == []
    assert [
        name for name in cy.constraints.__all__ if f"`{name}" not in manual("constraints.md")
    ] == []
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {
        flag
        for command in commands
        for action in command._actions
        for flag in action.option_strings
    }
    assert [flag for flag in flags - {"-h", "--help"} if f"`{flag}" not in manual("cli.md")] == []
    assert all(
        f"{most:,}" in manual("limits.md")
        for most in (
            limits.MAX_CONTRACTS,
            limits.MAX_TYPES,
            limits.MAX_SCENARIOS,
            limits.MAX_GROUPS_TIMES_CONTRACTS,
        )
    )


def fields(value):
    """The keys of a stored document, but for those that are a user's names or data."""
    if isinstance(value, list):
        return set().union(*map(fields, value))
    if not isinstance(value, dict):
        return set()
    of_the_user = {
        "shadow_prices",
        "where",
        "results",
        "days",
        "arrivals",
        "answer",
        "answers",
        "counts",
        "counted",
    }
    inner = [
        list(each.values()) if key == "accounts" else each
        for key, each in value.items()
        if key not in of_the_user
    ]
    return set(value) | fields(inner)


@pytest.mark.parametrize(
    "name",
    [
        "plan-v4.json",
        "plan-v5.json",
        "plan-v6.json",
        "plan-v7.json",
        "plan-v7-futures.json",
        "policy-state-v4-journal.jsonl",
        "policy-state-v5-journal.jsonl",
        "policy-state-v6-journal.jsonl",
        "checkpoint-v2.json",
    ],
)
def test_every_stored_field_is_in_the_manual(name):
    document = json.loads((FIXTURES / name).read_text("utf-8").splitlines()[0])
    assert [key for key in fields(document) if f"`{key}`" not in manual("stored.md")] == []
