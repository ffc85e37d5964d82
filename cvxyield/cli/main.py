"""The entry point: parse, run one command, and turn errors into messages and exit codes."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from cvxyield.cli.parser import build_parser
from cvxyield.errors import OWN_POLICY, CvxyieldError, InputError


def program() -> int:
    """`main` in a process of its own, which may therefore tune the garbage collector.

    Importing the libraries makes a million objects that live to the end. Examining them again and
    again, and once more on exit, would take a quarter of a short command's time.
    """
    gc.set_threshold(200_000, 20, 100)
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    try:
        code = _run(build_parser().parse_args(argv))
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as with `| head`; without this, Python complains again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return code


def _run(arguments: Namespace) -> int:
    from cvxyield.cli.output import Output

    with Output(as_json=getattr(arguments, "json", False)) as output, warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: output.warn(str(message))
        try:
            import_module(f"cvxyield.cli.{arguments.command}").run(arguments, output)
        except CvxyieldError as error:
            output.failure(error)
            return error.exit_code
        except MemoryError:
            output.note("error: out of memory; use fewer scenarios or impressions")
            return InputError.exit_code
        except KeyboardInterrupt:
            output.note("interrupted")
            return 130
        except Exception as error:
            if not (
                places := [
                    note for note in getattr(error, "__notes__", ()) if note.startswith(OWN_POLICY)
                ]
            ):
                raise
            output.note(
                f"error: {places[0]}: {import_module('cvxyield.cli.policies').failure(error)}"
            )
            return InputError.exit_code
    return 0
