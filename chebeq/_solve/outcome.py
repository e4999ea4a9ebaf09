"""What a refinement ends with."""

from __future__ import annotations

import math
from dataclasses import dataclass

from chebeq._discrete.problem import Breakdown
from chebeq._solve.estimate import Estimate
from chebeq._solve.level import Trail


@dataclass(frozen=True)
class Outcome:
    """The best that was found, and why it falls short if it does: "rounding", "limit", "walls" or "breakdown"."""

    estimate: Estimate | None
    error: float = math.inf
    shortfall: str = ""
    failure: Breakdown | None = None
    trail: Trail | None = None
