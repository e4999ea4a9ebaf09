"""Smooth models with three states, against manufactured solutions."""

from dataclasses import dataclass

import numpy as np
import pytest

import chebeq
from support import assert_covers, spread_over


def exact(x, y, z, inflow):
    """The power of x ends in a layer as thin as the inflow."""
    return 0.3 * (x + inflow) ** 0.4 * np.exp(y / 3) + 0.1 * z, 0.4 * np.sin(x + y / 2) / (1 + z / 4)


@dataclass(frozen=True)
class Coupled(chebeq.Model):
    """Each unknown steers the share x, and discounts the other. Newcomers keep x just clear of zero."""

    inflow: float = 0.006
    states = {
        "x": chebeq.State(0, 1),
        "y": chebeq.State(-np.inf, np.inf, typical=(-0.3, 0.3)),
        "z": chebeq.State(0, np.inf, typical=(0.7, 1.3)),
    }
    unknowns = {"f": chebeq.Unknown(), "g": chebeq.Unknown()}

    def equations(self, s, u):
        def flows(f, g):
            share = s.x * (1 - s.x)
            motion = chebeq.Diffusion(
                x=(self.inflow - 0.2 * s.x**2 + share * (g - f) / 4, [0.2 * share * (1 + f.d("y")), 0]),
                y=(-0.6 * s.y, [0.15 * np.sqrt(s.z), 0]),
                z=(0.5 * (1 - s.z), [0, 0.15 * np.sqrt(s.z)]),
            )
            return motion, motion.drift_of(f) - 0.3 * f + np.sin(g), motion.drift_of(g) - 0.3 * g - f * np.exp(g)

        (motion, f, g), (_, true_f, true_g) = flows(u.f, u.g), flows(*exact(s.x, s.y, s.z, self.inflow))
        return chebeq.Equations(motion, f=f - true_f, g=g - true_g)


@pytest.mark.parametrize(("inflow", "tol"), [(0.006, 1e-5), (0.02, 1e-9)])
def test_coupled_unknowns_with_a_thin_layer(inflow, tol):
    solution = chebeq.solve(Coupled(inflow=inflow), tol=tol)
    for box, within in ((solution.region, tol), (solution.domain, np.inf)):
        at = spread_over(box, 7)
        for name, values in zip("fg", exact(*at.values(), inflow), strict=True):
            assert_covers(solution[name], values, at, within, slack=1e-13)
