"""The map from a state to its position, on boxes that only long solves reach."""

import numpy as np
import pytest

from chebeq import State
from chebeq._discrete import bare_ends
from chebeq._discrete.axis import NATURAL, SOFT, Axis

SHARE = State(0, 1, typical=(0.1, 0.9), coordinate="logit", edges=("natural", "natural"))


def test_a_bare_end_may_move_deep_toward_a_natural_edge():
    [axis] = bare_ends.bared((Axis("x", SHARE, (1e-3, 1 - 1e-3), (SOFT, SOFT)),))
    moved, x = bare_ends.at_distance(axis, 0, 25), np.linspace(-1, 1, 9)
    assert moved.y_bounds[0] == pytest.approx(-25)
    assert moved.unit(moved.from_unit(x)) == pytest.approx(x)


def test_the_stretch_at_one_end_does_not_need_the_other_to_be_finite():
    axis, step = Axis("x", SHARE, (0, 1 - 1e-6), (NATURAL, SOFT), focus=(0, 5)), 1e-8
    [slope] = np.diff(axis.from_unit(np.array([1 - step, 1]))) / step
    assert axis.end_stretches[1] == pytest.approx(slope, rel=1e-5)
