import gc
import os
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
from clusters import local_cluster
from hypothesis import HealthCheck, Phase, settings

import cvxyield as cy
from cvxyield.cli.main import main
from cvxyield.solve.fast import tuning

os.environ.setdefault("MPLBACKEND", "Agg")
# For the processes that the tests start, whose idle threads would take the cores from each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Shrinking a failing solve takes minutes, and the seed already reproduces it.
settings.register_profile(
    "seeded",
    phases=[Phase.explicit, Phase.generate],
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


ROOT = Path(__file__).resolve().parent.parent
# pytest issues again what `pytest.warns` did not match, so its own frames count as ours.
OURS = (
    *(str(ROOT / folder) for folder in ("tests", "benchmarks", "models")),
    str(Path(cy.__file__).parent),
    str(Path(sys.modules["_pytest"].__file__).parent),
    "<",
)


class FromLibrary:
    """In a warnings filter, it matches whatever another library's code issues.

    A filter's module would not do, since a library blames its warnings on its caller.
    """

    def match(self, message):
        return not sys._getframe(1).f_code.co_filename.startswith(OURS)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    """Another library's doubts and deprecations vary by processor and release, so they only
    show.
    """
    warnings.filters.insert(0, ("default", FromLibrary(), Warning, None, 0))
    for category in DeprecationWarning, PendingDeprecationWarning, FutureWarning:
        warnings.simplefilter("default", category)


def pytest_collection_finish():
    # The libraries' objects stay for good, so the collector need not go through them again and
    # again.
    gc.freeze()


@pytest.fixture(scope="session")
def example():
    return cy.load("example")


@pytest.fixture
def tune(monkeypatch):
    """Change numbers of the default tuning, for this test's solves."""

    def change(**numbers):
        monkeypatch.setattr(tuning, "TUNING", replace(tuning.TUNING, **numbers))

    return change


@pytest.fixture
def short_timetable(monkeypatch):
    """About eight solves in a horizon, for tests of what happens around the solves."""
    from cvxyield.policy.controllers import resolve
    from cvxyield.policy.replan import timetable

    for name in "COUNTED", "COUNTED_BLIND":
        short = replace(getattr(timetable, name), of_left=0.7, longest=0.25, growth=3.0)
        monkeypatch.setattr(timetable, name, short)
    waits = {"longest": 0.12, "shortest": 0.12, "longest_time": 0.15, "least_overrun": 0.3}
    monkeypatch.setattr(timetable, "CALENDAR", replace(timetable.CALENDAR, **waits))
    short = replace(resolve.TIMETABLE, of_left=0.7, by_clock=7)
    monkeypatch.setattr(resolve, "TIMETABLE", short)


@pytest.fixture(scope="session")
def workers():
    """One Dask cluster of two processes, for all tests that leave it able to work."""
    with local_cluster(n_workers=2) as cluster:
        yield cluster


@pytest.fixture
def cli(capfd):
    """Run the command line in this process; returns the exit code, standard output and standard
    error.
    """

    def run(*arguments):
        capfd.readouterr()
        try:
            # As in a process of its own, whatever the test does with warnings.
            with warnings.catch_warnings(action="default", category=UserWarning):
                code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capfd.readouterr()

    return run
