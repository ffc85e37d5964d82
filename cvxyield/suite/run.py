"""Every policy on every instance, as one table."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from cvxyield.baselines import PUBLISHED
from cvxyield.errors import InputError, collected_warnings, unknown
from cvxyield.evaluate.tasks import Progress
from cvxyield.evaluate.user_policies import Entry, name_of
from cvxyield.files import PathLike
from cvxyield.model.model import Model
from cvxyield.policy.catalogue import POLICIES, Recipe
from cvxyield.pricing.plan import Plan
from cvxyield.studies.environment import describe_environment
from cvxyield.studies.policies import compare_on
from cvxyield.suite import instances as catalogue


@dataclass(frozen=True)
class SuiteResults:
    """`rows` has a record for each instance and policy. Cite them with the other fields."""

    suite: str
    runs: int
    rows: list[dict[str, Any]]
    environment: dict[str, Any]


def run_suite(
    policies: Sequence[Entry] = (*POLICIES, *PUBLISHED),
    instances: Sequence[str] | None = None,
    *,
    runs: int = 5,
    suite: str = catalogue.SUITE,
    data: PathLike | None = None,
    books: PathLike | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> SuiteResults:
    """Compare policies on the standard instances, which are named, seeded and versioned.

    Parameters
    ----------
    policies : list
        As for `compare_policies`. By default all that the package has. A published one runs only on
        the instances that it is for: "msvv" on budgets, and the others on the rest.
    instances : list of str, optional
        By default all whose data is at hand.
    runs : int
        Of each policy on each instance.
    suite : str
        Its name: "cvxyield-suite-3", or "cvxyield-suite-2" to repeat its figures.
    data, books : path, optional
        The folders of the real publishers and of the real traffic.
    executor : concurrent.futures.Executor, optional
        Where the tasks run. Results do not depend on it. By default they run here, one by one.
    progress : callable, optional
        Called as ``progress(done, total)``.

    Returns
    -------
    SuiteResults
        With `rows` by instance and policy, and the `suite`, `runs` and `environment` to cite with
        them.

    Raises
    ------
    InputError
        If a policy or an instance is not known.
    """
    suites = (catalogue.SUITE, catalogue.FORMER_SUITE)
    if suite not in suites:
        raise InputError(unknown("suite", suite, suites))
    known = catalogue.instances(data, books)
    rows = []
    if suite == catalogue.FORMER_SUITE:
        del known[catalogue.BUDGETED]
    if instances is None:
        names = list(known)
    elif isinstance(instances, str):
        names = [instances]
    else:
        names = list(instances)
    if strangers := [name for name in names if name not in known]:
        raise InputError(unknown("instance", strangers[0], known))
    policies = [policies] if isinstance(policies, str) else policies
    for policy in policies:
        name_of(policy)
    for done, name in enumerate(names):
        if progress:
            progress(done, len(names))
        # The instances are fixed, so a warning about them is nothing that the user could act on.
        with collected_warnings():
            model, traffic = known[name].make()
            plan = model.solve()
            entries = [policy for policy in policies if _suits(policy, name)]
            if suite == catalogue.FORMER_SUITE:
                entries = _former(entries, model, plan)
            found = compare_on(model, plan, entries, traffic, runs, executor)
        rows += [{"instance": name, **record} for record in found.records()]
    return SuiteResults(suite, runs, rows, describe_environment())


def _suits(policy: Entry, instance: str) -> bool:
    is_published = isinstance(policy, str) and policy in PUBLISHED
    return not is_published or (policy == "msvv") == (instance == catalogue.BUDGETED)


def _former(policies: Sequence[Entry], model: Model, plan: Plan) -> list[Entry]:
    return [
        Recipe.of(str(policy), model, plan, holds_constraints=False)
        if policy in ("resolve", "mirror-descent")
        else policy
        for policy in policies
    ]
