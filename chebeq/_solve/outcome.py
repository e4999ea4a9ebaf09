"""What a refinement ends with."""

from __future__ import annotations

from dataclasses import dataclass

from chebeq._discrete.problem import Breakdown
from chebeq._measure.estimate import Estimate
from chebeq._measure.source import Cause
from chebeq._solve.level import Level
from chebeq._verify.beyond import Escape


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best that was found, and why it falls short if it does."""

    estimate: Estimate | None = None
    cause: Cause | None = None
    failure: Breakdown | None = None
    stopped_by: str = ""  # the argument whose limit ended it, if any did
    level: Level | None = None  # that the estimate is of
    was_solved: bool = False  # whether the equations had a root on some grid, even if there is no estimate
    escape: Escape | None = None  # for whose sake the artificial ends were moved far out
