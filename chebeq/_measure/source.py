"""A source of error: it can be measured, and it knows how to change the layout to shrink itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto

from chebeq._measure.estimate import Comparisons, Estimate
from chebeq._solve.level import Level, Step
from chebeq._solve.task import Task


class Cause(Enum):
    """Why an error could be made no smaller."""

    ROUNDING = auto()
    SLOW = auto()  # finer grids do not help enough, or cannot be afforded
    ENDS = auto()  # the artificial ends still matter
    BLUR = auto()  # a curve's kink is really a thin layer
    WORK = auto()  # the limit on work was reached
    FAILURE = auto()  # a discrete problem could not be solved


class Source(ABC):
    cause: Cause  # what to tell the user when `improve` finds nothing

    def __init__(self, task: Task) -> None:
        self.task, self.outputs = task, task.system.ready_program

    def repair(self, level: Level) -> Step | None:
        """A step that is plainly needed, so that measuring this level would be wasted."""
        return None

    def holds_back(self) -> bool:
        """Its last repair could not be solved. Returns whether it will now ask for less."""
        return False

    @abstractmethod
    def compare(self, level: Level, so_far: Estimate) -> Comparisons:
        """The comparisons of the sources before it, with its own added. It raises `Breakdown` if it cannot tell."""

    @abstractmethod
    def size(self, estimate: Estimate) -> float:
        """Its part of the largest error in the region."""

    def first_estimate(self, level: Level) -> Estimate | None:
        """An estimate that it has begun already, whose values at the sample points can serve again."""
        return None

    def recover(self, level: Level) -> Step | None:
        """Another layout to try when this level's error could not be measured."""
        return None

    def insists(self, estimate: Estimate) -> bool:
        """Whether it must be improved whatever the tolerance."""
        return False

    @abstractmethod
    def improve(self, level: Level, estimate: Estimate) -> Step | None: ...


def measure(task: Task, level: Level, sources: Sequence[Source]) -> Estimate:
    """The one place where a solve's error bar is put together."""
    estimate = sources[0].first_estimate(level) or Estimate(level.solved, task.region, task.method.safety)
    for source in sources:
        estimate = estimate.with_comparisons(source.compare(level, estimate))
    return estimate
