"""The sizes beyond which input is refused. Each is far above ordinary use, and docs/limits.md lists them all."""

from __future__ import annotations

from dataclasses import dataclass

from chebeq._errors import InputError


class TooLargeError(InputError):
    """Input that may be sound, but is beyond a limit."""


@dataclass(frozen=True)
class Limit:
    most: int
    unit: str
    remedy: str

    def check(self, amount: float, subject: str) -> None:
        if amount > self.most:
            raise TooLargeError(f"{subject} has more than {self.most:,} {self.unit}, which is the limit. {self.remedy}")


# Within these, the slowest parameter file still parses in under a second.
PARAMETER_BYTES = Limit(250_000, "bytes", "Check that it is the right file, with lines such as gamma = 10.")
PARAMETER_NESTING = Limit(20, "levels of nesting", "Put the parameters at the top, or all under one heading.")
PARAMETER_KEYS = Limit(1_000, "keys", "Keep only the model's parameters in it.")
# No whole number of this length overflows a float.
NUMBER_LENGTH = Limit(100, "characters in one number", "Round it to 17 digits, and write it like 2.5e-2.")

_SMALLER_MODEL = "Solve again with fewer outputs or claims, and save that."
_SMALLER_GRID = "Solve again on a smaller grid, and save that."
SAVED_HEADER_BYTES = Limit(5_000_000, "bytes in its header", _SMALLER_MODEL)
SAVED_ARRAYS = Limit(10_000, "arrays", _SMALLER_MODEL)
SAVED_TERMS = Limit(100_000, "terms in its formulas", _SMALLER_MODEL)
# Each term keeps the set of the unknowns and derivatives that it holds.
SAVED_TERM_JETS = Limit(10_000_000, "terms times unknowns and their derivatives", _SMALLER_MODEL)
# The formula for a map's derivative grows steeply with the order, and takes a second to build at 16.
SAVED_ORDER = Limit(12, "orders in one derivative", "Leave that derivative out of the outputs, and take it with .d().")
SAVED_COEFFICIENTS = Limit(50_000_000, "coefficients", _SMALLER_GRID)
# A series is differentiated by a square matrix of its length.
SAVED_SERIES_LENGTH = Limit(5_000, "coefficients along one state of a Chebyshev series or a segment", _SMALLER_GRID)
SAVED_SAMPLES = Limit(250_000_000, "values behind one error bar", _SMALLER_GRID)

# The rows are held in memory, at about a kilobyte each.
SWEEP_POINTS = Limit(1_000_000, "points", "Use fewer values, or split it into several sweeps.")
# A row of a hundred outputs is under half of this.
RESUMED_BYTES = Limit(20_000, "bytes for each point of the sweep", "Check that it is this sweep's file.")
WORKERS = Limit(1_024, "processes", "Use about one for each core, or use --dask.")

# A Matlab file is built in memory, at eight bytes a number.
EXPORT_NUMBERS = Limit(100_000_000, "numbers", "Give fewer points or fewer outputs.")
# A step holds a few dozen numbers for each path.
PATHS = Limit(10_000_000, "paths", "Simulate them in batches, with different seeds.")
# Each of these is hours of work.
STEPS = Limit(10_000_000, "steps on each path", "Use a larger max_step or earlier times.")
PATH_STEPS = Limit(100_000_000_000, "steps on all paths together", "Use fewer paths or a larger max_step.")
