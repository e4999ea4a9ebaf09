"""The `chebeq` command: errors become messages and exit statuses."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from typing import Any

from chebeq._cli import commands
from chebeq._cli.arguments import parser
from chebeq._cli.listing import list_models
from chebeq._cli.streams import Stream
from chebeq._errors import ChebeqError, ChebeqWarning, InputError
from chebeq._solve.diagnosis import BEST_SO_FAR

_COMMANDS = {
    "solve": commands.solve,
    "converge": commands.converge,
    "crosscheck": commands.crosscheck,
    "loglinear": commands.loglinear,
    "sweep": commands.sweep,
    "calibrate": commands.calibrate,
    "models": list_models,
}


def main(argv: Sequence[str] | None = None) -> int:
    out: Any = Stream(sys.stdout)
    err: Any = Stream(sys.stderr)
    with redirect_stdout(out), redirect_stderr(err):
        try:
            status = _status(argv)
        finally:
            out.flush()
        if out.failure:
            print(f"chebeq: Cannot write to standard output: {out.failure.strerror}. Check the disk.", file=err)
        err.flush()
    return status or (2 if out.failure else 0)


def _status(argv: Sequence[str] | None) -> int:
    try:
        arguments = parser().parse_args(argv)
        commands.check_targets(arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("default", ChebeqWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"chebeq: warning: {message}", file=sys.stderr)
            return _COMMANDS[arguments.command](arguments)
    except ChebeqError as error:
        print(f"chebeq: {error}".removesuffix(BEST_SO_FAR), file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("chebeq: interrupted", file=sys.stderr)
        return 130
    except MemoryError:
        print("chebeq: out of memory. Use a smaller grid, a larger --tol or a lower --max-memory.", file=sys.stderr)
        return 1
