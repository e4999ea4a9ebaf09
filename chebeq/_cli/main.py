"""The `chebeq` command: errors become messages and exit statuses."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

from chebeq._cli import commands
from chebeq._cli.arguments import parser
from chebeq._cli.listing import list_models
from chebeq._errors import ChebeqError, ChebeqWarning, InputError
from chebeq._solve.diagnosis import BEST_SO_FAR

_COMMANDS = {
    "solve": commands.solve,
    "converge": commands.converge,
    "crosscheck": commands.crosscheck,
    "loglinear": commands.loglinear,
    "sweep": commands.sweep,
    "models": list_models,
}


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal that lacks × or ± should not stop the run
            stream.reconfigure(errors="replace")
    try:
        arguments = parser().parse_args(argv)
        commands.check_targets(arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("default", ChebeqWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"chebeq: warning: {message}", file=sys.stderr)
            status = _COMMANDS[arguments.command](arguments)
        sys.stdout.flush()
        return status
    except ChebeqError as error:
        print(f"chebeq: {error}".removesuffix(BEST_SO_FAR), file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("chebeq: interrupted", file=sys.stderr)
        return 130
    except MemoryError:
        print("chebeq: out of memory. Use a smaller grid, a larger --tol or a lower --max-memory.", file=sys.stderr)
        return 1
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
