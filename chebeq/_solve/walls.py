"""Where the artificial walls stand, and what to try when they matter or cannot be solved with."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from chebeq._discrete.axis import HARD, SOFT
from chebeq._discrete.box import Box, artificial_walls, far_edges, move_walls, set_walls, stop_short
from chebeq._model.system import Side

_SHORT_STEP, _STEP, _LONG_STEP = 1.25, 1.6, 3.0


class Walls:
    """A search over boxes. `box` is the one to try next."""

    def __init__(self, box: Box, wall: str) -> None:
        self.box, self._wall = box, wall
        self.last_good: Box | None = None
        self._moved: list[Side] = []
        self._leaks: Counter[Side] = Counter()
        self._retries: Iterator[Box] | None = None
        self._runaway = False
        self._step, self._moves = _STEP, 0  # the moves since one last failed

    def move_out(self, solved: Box, sides: list[Side], leaking: bool, excess: float) -> None:
        """`excess` is the walls' effect over what is allowed. A soft wall that keeps leaking is made to reflect."""
        self._moves = self._moves + 1 if self._retries is None else -1
        self._step = _SHORT_STEP if excess < 30 or self._moves < 0 else _STEP
        if self._moves > 4 and all(solved[k].declared.coordinate == "linear" for k, _ in sides) and not leaking:
            self._step = _LONG_STEP if excess > 30 else _STEP  # a heavy tail
        self.last_good, self._moved, self._retries = solved, sides, None
        self._leaks = self._leaks + Counter(sides) if leaking else Counter()
        hopeless = [side for side in sides if leaking and self._leaks[side] > 2]
        self.box = set_walls(solved, hopeless, HARD) if hopeless else move_walls(solved, sides, self._step)
        for side in hopeless:
            del self._leaks[side]

    def retry(self, runaway: bool) -> bool:
        """Choose another box after one failed. Return whether any is left."""
        self._runaway = runaway
        self._retries = self._retries or self._alternatives(self.box)
        other = next(self._retries, None)
        self.box = other or self.box
        return other is not None

    def _alternatives(self, failed: Box) -> Iterator[Box]:
        walls = artificial_walls(failed)
        reflecting = set_walls(failed, walls, HARD)
        if self.last_good is not None:
            yield move_walls(self.last_good, self._moved, self._step**0.4)
        if self.last_good is None and not self._runaway and self._wall == SOFT:
            # An unknown may have no finite limit at a natural edge, which the state then never comes near.
            edges = far_edges(failed)
            yield from (stop_short(failed, [side], SOFT) for side in edges)
            if edges and len(failed) > 1:  # a small box is easy, and the walls then move out step by step
                yield move_walls(stop_short(reflecting, edges, HARD), walls + edges, 0.25)
        if reflecting != failed:
            yield reflecting  # which is surer to start from
        if walls and self.last_good is None:
            # Risk far out can be what keeps a value finite. Otherwise the trouble is likely to be far out.
            yield move_walls(reflecting, walls, 3 if self._runaway else 0.5)
