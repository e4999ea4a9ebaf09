"""Yaari (1965): a retiree with no annuity and no wish to bequeath consumes less as the chance of dying rises.

Age is the only state, with one condition at each end. Mortality follows Gompertz's law, and the parameters are
illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class UncertainLifetime(chebeq.Model):
    r: float = 0.03
    rho: float = 0.01
    gamma: float = chebeq.parameter(3.0, "relative risk aversion", above=0)
    savings: float = chebeq.parameter(100.0, "wealth at 65", above=0)
    mode: float = chebeq.parameter(88.0, "likeliest age at death")
    spread: float = chebeq.parameter(10.0, "years in which mortality rises by a factor of e", above=0)

    states = {"age": chebeq.State(65, 110)}
    unknowns = {"c": chebeq.Unknown(guess=4.0), "wealth": chebeq.Unknown()}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        motion = chebeq.Diffusion(age=(1, []))
        mortality = np.exp((s.age - self.mode) / self.spread) / self.spread
        euler = motion.drift_of(u.c) - (self.r - self.rho - mortality) / self.gamma * u.c
        budget = motion.drift_of(u.wealth) - (self.r * u.wealth - u.c)
        edges = [
            chebeq.Edge("age", "lower", wealth=u.wealth - self.savings),
            chebeq.Edge("age", "upper", wealth=u.wealth),
        ]
        return chebeq.Equations(motion, c=euler, wealth=budget, edges=edges)


if __name__ == "__main__":
    print(chebeq.solve(UncertainLifetime()))
