"""cvxyield decide: JSON Lines in and out. A request is on disk before its answer leaves."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from cvxyield.cli.output import Output
from cvxyield.errors import InfeasibleError, InputError
from cvxyield.policy.catalogue import OF_PLAN, Recipe
from cvxyield.policy.journal import Journal, taken_over
from cvxyield.policy.online import Policy
from cvxyield.policy.protocol import Server
from cvxyield.policy.requests import read_lines
from cvxyield.policy.stored.history import History
from cvxyield.policy.stored.state_file import read_state
from cvxyield.pricing.plan import load_plan

# How soon, in seconds, a solve must hand the interpreter over to a decision.
_TURN = 2e-4


def run(arguments: Namespace, output: Output) -> None:
    with ExitStack() as stack:
        if arguments.state:
            stack.enter_context(taken_over(Path(arguments.state)))
        server = Server(_first_policy(arguments, output), partial(_policy, arguments, output))
        answer = server.answer
        if arguments.state:
            journal = Journal(arguments.state, server, durable=arguments.fsync)
            answer = stack.enter_context(journal).answer
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_TURN)
        for number, line in enumerate(read_lines(sys.stdin.buffer), 1):
            if line.strip():
                sys.stdout.write(json.dumps(answer(line, number)) + "\n")
                sys.stdout.flush()


def _first_policy(arguments: Namespace, output: Output) -> Policy:
    def resume(history: History) -> Policy:
        saved = history.saved
        stored = {
            "impressions": saved.impressions,
            "seed": saved.seed,
            "policy": saved.policy,
            "in_flight": history.in_flight,
        }
        for key, value in stored.items():
            if getattr(arguments, key) not in (None, value):
                flag = key.replace("_", "-")
                raise InputError(
                    f"the state has {flag} {value}; leave out --{flag}, or name a new state file"
                )
        return _policy(arguments, output, history)

    if arguments.state and Path(arguments.state).exists():
        return read_state(arguments.state, resume)
    return _policy(arguments, output, None)


def _policy(arguments: Namespace, output: Output, history: History | None) -> Policy:
    """From the source as it is on disk, gone on from the `history` if there is one."""
    name = arguments.policy or ("replan" if arguments.no_forecast else "static")
    if history:
        name = history.saved.policy
    source = Path(arguments.model)
    if source.suffix.lower() not in (".toml", ".txt") and (source.exists() or source.suffix):
        recipe, stated = _from_plan(source, name, arguments)
    else:
        recipe, stated = _from_model(name, arguments, output, history)
    in_flight = 1 if arguments.in_flight is None else arguments.in_flight
    impressions = _horizon(arguments, stated, history)
    policy = recipe.start(impressions, arguments.seed or 0, in_flight, background=True)
    return policy.go_on_from(history) if history else policy


def _from_plan(source: Path, name: str, arguments: Namespace) -> tuple[Recipe, int | None]:
    """With the horizon that the plan states. A plan is served without cvxpy."""
    plan = load_plan(source)
    if name not in OF_PLAN or arguments.no_forecast:
        raise InputError(
            f"{source}: {name} solves again, which a plan cannot; give the model in its place"
        )
    return Recipe(plan, OF_PLAN[name]), plan.impressions


def _from_model(
    name: str, arguments: Namespace, output: Output, history: History | None
) -> tuple[Recipe, int | None]:
    """With the horizon that the model states."""
    from cvxyield.cli import inputs

    # The seed of the scenarios must not depend on whether a restart repeats --seed.
    options = Namespace(**vars(arguments) | {"seed": 0})
    with output.working("Reading the model"):
        listed = inputs.load_publisher(options)
    publisher = history.with_counts(listed) if history else listed
    # A horizon that is missing is better told before the solve.
    _horizon(arguments, publisher.impressions, history)
    if arguments.no_forecast:
        has_traffic = publisher.types or publisher.log or arguments.scenarios
        blind = inputs.model_of(publisher, options, output) if has_traffic else publisher
        return Recipe.without_forecast(name, blind), publisher.impressions
    try:
        model = inputs.model_of(publisher, options, output)
        plan = inputs.solve(model, options, output)
    except InfeasibleError:
        if publisher is listed:
            raise
        # A contract that has fallen too far behind must not keep the server from starting.
        model = inputs.model_of(listed, options, output)
        plan = inputs.solve(model, options, output)
    return Recipe.of(name, model, plan), publisher.impressions


def _horizon(arguments: Namespace, stated: int | None, history: History | None) -> int:
    if arguments.impressions is not None:
        return int(arguments.impressions)
    if history:
        return history.horizon_for(stated)
    if stated is None:
        raise InputError("a new policy needs its horizon; give --impressions N")
    return stated
