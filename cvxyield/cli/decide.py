"""cvxyield decide: JSON Lines in and out. A request is on disk before its answer leaves."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from cvxyield.cli.output import Output
from cvxyield.errors import InfeasibleError, InputError
from cvxyield.market.publisher import Publisher
from cvxyield.policy.accounts import Accounts
from cvxyield.policy.catalogue import Recipe, make_policy
from cvxyield.policy.edits import saved_plan
from cvxyield.policy.journal import Journal, taken_over
from cvxyield.policy.online import Policy, horizon_of
from cvxyield.policy.protocol import Server, read_lines
from cvxyield.policy.state import read_state
from cvxyield.pricing.plan import load_plan

# How soon, in seconds, a solve must hand the interpreter over to a decision.
_TURN = 2e-4


def run(arguments: Namespace, output: Output) -> None:
    with ExitStack() as stack:
        if arguments.state:
            stack.enter_context(taken_over(Path(arguments.state)))
        server = _start(arguments, output)
        journal = (
            stack.enter_context(Journal(arguments.state, server, durable=arguments.fsync))
            if arguments.state
            else None
        )
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_TURN)
        for number, line in enumerate(read_lines(sys.stdin.buffer), 1):
            if line.strip():
                answer = (journal or server).answer(line, number)[0]
                sys.stdout.write(json.dumps(answer) + "\n")
                sys.stdout.flush()


def _start(arguments: Namespace, output: Output) -> Server:
    def remake(state: dict[str, Any], journal: Sequence[bytes] = ()) -> Policy:
        policy = _policy(arguments, output, state["policy"], state, list(journal))
        return policy.overlapping(1, background=True)

    def resume(state: dict[str, Any], journal: list[bytes]) -> Server:
        stored = state | {"in_flight": state["in_flight"]["limit"] if "in_flight" in state else 1}
        for key in "impressions", "seed", "policy", "in_flight":
            if getattr(arguments, key) not in (None, stored[key]):
                flag = key.replace("_", "-")
                raise InputError(
                    f"the state has {flag} {stored[key]}; "
                    f"leave out --{flag}, or name a new state file"
                )
        return remake(state, journal).serve_from(state, journal)

    if arguments.state and Path(arguments.state).exists():
        server = read_state(arguments.state, resume)
    else:
        server = Server(
            _policy(
                arguments,
                output,
                arguments.policy or ("replan" if arguments.no_forecast else "static"),
            )
        )
    in_flight = server.policy.in_flight if arguments.in_flight is None else arguments.in_flight
    server.policy.overlapping(in_flight, background=True)
    server.remake = remake
    return server


def _policy(
    arguments: Namespace,
    output: Output,
    name: str,
    state: dict[str, Any] | None = None,
    journal: Sequence[bytes] = (),
) -> Policy:
    """From the source as it is on disk, and ready for the `state` if there is one.

    A plan is served without cvxpy.
    """
    source, seed = Path(arguments.model), 0 if state else arguments.seed or 0
    if source.suffix.lower() not in (".toml", ".txt") and (source.exists() or source.suffix):
        plan = load_plan(source)
        count = _horizon(arguments, plan.impressions, state)
        if name not in ("static", "mirror-descent") or arguments.no_forecast:
            raise InputError(
                f"{source}: {name} solves again, which a plan cannot; give the model in its place"
            )
        return Recipe(name, plan).start(count, seed)

    from cvxyield.cli import inputs

    # The seed of the scenarios must not depend on whether a restart repeats --seed.
    options = Namespace(**vars(arguments) | {"seed": 0})
    with output.working("Reading the model"):
        listed = inputs.load_publisher(options)
    publisher = _with_counts(listed, state, list(journal)) if state else listed
    count = _horizon(arguments, publisher.impressions, state)
    if arguments.no_forecast:
        has_traffic = publisher.types or publisher.log or arguments.scenarios
        blind = inputs.model_of(publisher, options, output) if has_traffic else publisher
        return make_policy(name, blind, count, seed, forecast=False)
    try:
        plan = inputs.solve(model := inputs.model_of(publisher, options, output), options, output)
    except InfeasibleError:
        if publisher is listed:
            raise
        # A contract that has fallen too far behind must not keep the server from starting.
        plan = inputs.solve(model := inputs.model_of(listed, options, output), options, output)
    return make_policy(name, model, count, seed, plan)


def _horizon(arguments: Namespace, stated: int | None, state: dict[str, Any] | None) -> int:
    count = (
        arguments.impressions
        if arguments.impressions is not None
        else horizon_of(state, stated)
        if state
        else stated
    )
    if count is None:
        raise InputError("a new policy needs its horizon; give --impressions N")
    return int(count)


def _with_counts(publisher: Publisher, state: dict[str, Any], journal: list[bytes]) -> Publisher:
    """So that the plan is for what each contract still owes by the state's count."""
    if "accounts" not in state or not publisher.impressions:
        return publisher
    standings = dict(zip(publisher.names, publisher.standings, strict=True))
    saved = saved_plan(state["saved_under"])
    listed = {name: entry["listed"] for name, entry in state["accounts"].items()}
    if saved.layout.horizon != publisher.horizon or any(
        listed.get(n, s.listed) != s.listed for n, s in standings.items()
    ):
        state = Policy.settled(
            {key: value for key, value in state.items() if key != "learnt"}, journal
        )
    accounts = Accounts.read(state).carried(standings, publisher.horizon)[0].by_name
    counted = {
        name: accounts[name].before
        for name, standing in standings.items()
        if accounts[name].before != standing.had
    }
    return replace(publisher, counted=counted) if counted else publisher
