"""Lines of nodes that spread out toward one edge, so that a curve which meets that edge flatly still crosses them.

A line keeps the base's coordinate b that it has on the far edge. At the state s across, its true coordinate is
pivot + (b − pivot)(1 + rate × (s − origin)).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from chebeq._model.variables import State


@dataclass(frozen=True)
class Fan:
    pivot: float  # the one line that stays straight
    origin: float  # the far edge
    rate: float

    def spread(self, s: Any) -> Any:
        return 1 + self.rate * (s - self.origin)

    def lean(self, line: Any) -> Any:
        """The slope of a line's true coordinate by the state across."""
        return self.rate * (line - self.pivot)

    def coordinate(self, line: Any, s: Any) -> Any:
        return self.pivot + (line - self.pivot) * self.spread(s)

    def line(self, y: Any, s: Any) -> Any:
        return self.pivot + (y - self.pivot) / self.spread(s)

    def state(self, base: State, reference: Any, s: Any) -> Any:
        """The base's true state, given the one that the line has on the far edge. Both may be formulas."""
        if base.coordinate == "linear":
            return self.coordinate(reference, s)
        return base.lower + np.exp(self.coordinate(np.log(reference - base.lower), s))
