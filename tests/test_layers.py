import ast

from support import ROOT

LAYERS = {"market": 1, "model": 2, "policy": 3, "evaluate": 4, "studies": 5, "io": 6, "report": 6, "cli": 7}
# The plan's convenience methods, which import when they are called.
EXCEPTIONS = {("model/plan.py", "cvxyield.policy.online"), ("model/plan.py", "cvxyield.io.plans")}


def imports():
    package = ROOT / "cvxyield"
    for path in set(package.rglob("*.py")) - {package / "__init__.py", package / "__main__.py"}:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for module in [node.module] if isinstance(node, ast.ImportFrom) else [name.name for name in node.names]:
                    yield path.relative_to(package).as_posix(), module


def test_imports_point_one_way():
    backwards = {
        (path, module)
        for path, module in imports()
        if module.startswith("cvxyield.") and LAYERS.get(module.split(".")[1], 0) > LAYERS.get(path.split("/")[0], 0)
    }
    assert backwards == EXCEPTIONS


def test_only_the_model_layer_uses_cvxpy():
    assert {path.split("/")[0] for path, module in imports() if module.split(".")[0] == "cvxpy"} == {"model"}
