import os
import subprocess
import sys

CALLEE = (
    "from cvxyield.compiler import inlined\nSTEP = {}\n@inlined\ndef step(x):\n"
    "    return x {} STEP\n"
)
CALLER = (
    "from callee import step\nfrom cvxyield.compiler import kernel\n@kernel\ndef run(x):\n"
    "    return step(x)\n"
)


def test_the_cache_notices_a_change_in_what_a_kernel_calls(tmp_path):
    def run(*callee):
        (tmp_path / "callee.py").write_text(CALLEE.format(*callee))
        code = "from caller import run; print(run(10), sum(run.stats.cache_hits.values()))"
        environment = os.environ | {
            "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        return subprocess.check_output(
            [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
        ).split()

    (tmp_path / "caller.py").write_text(CALLER)
    assert [run(1, "+"), run(1, "+"), run(2, "+"), run(2, "*")] == [
        ["11", "0"],
        ["11", "1"],
        ["12", "0"],
        ["20", "0"],
    ]
