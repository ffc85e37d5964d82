import ast
import re
from collections import defaultdict

import networkx as nx
from support import ROOT

ROOMS = [
    "market",
    "pricing",
    "solve",
    "model",
    "policy",
    "baselines",
    "evaluate",
    "studies",
    "io",
    "suite",
    "report",
    "cli",
]
# `Plan.policy` and `Plan.resume` are public, and import the policy when they are called.
EXCEPTION = ("pricing.plan", "policy.online")
PACKAGE = ROOT / "cvxyield"
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("[a-z]*.py")
}


def imports():
    for name, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                yield from (
                    (name, target)
                    for target in (node.module, *(f"{node.module}.{n.name}" for n in node.names))
                )
            elif isinstance(node, ast.Import):
                yield from ((name, alias.name) for alias in node.names)


def own_imports():
    inside = {
        (name, target.removeprefix("cvxyield."))
        for name, target in imports()
        if target.startswith("cvxyield.")
    }
    return {(name, target) for name, target in inside if target in MODULES}


def floor(module):
    room = module.split(".")[0]
    return ROOMS.index(room) if "." in module else -1


def test_imports_point_one_way():
    assert {(name, target) for name, target in own_imports() if floor(target) > floor(name)} == {
        EXCEPTION
    }


def test_no_other_import_makes_a_circle():
    assert list(nx.simple_cycles(nx.DiGraph(own_imports() - {EXCEPTION}))) == []


def test_only_solve_and_model_use_cvxpy():
    assert {
        name.split(".")[0] for name, target in imports() if target.split(".")[0] == "cvxpy"
    } == {"solve", "model"}


def room(module):
    return module.split(".")[0]


def private_members(tree):
    """Each use of one, as the text of its owner, its name, and whether it is being set."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            yield ast.unparse(node.value), node.attr, isinstance(node.ctx, ast.Store)


def test_no_room_uses_a_private_member_of_another():
    owners = defaultdict(set)
    for name, tree in MODULES.items():
        defined = [node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
        defined += [member for _, member, is_set in private_members(tree) if is_set]
        for member in defined:
            owners[member].add(room(name))
    foreign = [
        f"{name}: {owner}.{member}"
        for name, tree in MODULES.items()
        for owner, member, _ in private_members(tree)
        # Dask's client is a library's.
        if owner not in ("self", "self.client")
        and owners[member]
        and room(name) not in owners[member]
    ]
    imported = [pair for pair in imports() if re.match(r"cvxyield.*\._[a-z]", pair[1], re.I)]
    assert foreign == imported == []


def test_only_events_change_a_ledger():
    """Outside its own folder, nothing assigns to a part of one."""
    assigned = [
        f"{name}: {ast.unparse(node)}"
        for name, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute | ast.Subscript)
        and isinstance(node.ctx, ast.Store)
        and re.search(r"ledger\.(?!recent)", ast.unparse(node))
        and not name.startswith("policy.ledger.")
    ]
    assert assigned == []


def test_the_private_parts_of_libraries_are_each_in_one_place():
    def using(prefix):
        return {name for name, tree in MODULES.items() for node in ast.walk(tree) if prefix(node)}

    assert using(
        lambda node: isinstance(node, ast.ImportFrom) and node.module.startswith("cvxpy.")
    ) == {"solve.internals"}
    private = {"save_value", "save_dual_value", "var_id_to_col", "p_used", "dual_variables"}
    assert using(lambda node: isinstance(node, ast.Attribute) and node.attr in private) == {
        "solve.internals"
    }
    assert {name for name, target in imports() if target.split(".")[0] == "numba"} == {"compiler"}
