"""McDonald and Siegel (1986): the value of waiting to invest, when a project's value and its cost both move.

The cost is the unit of account, so the state is the project's value over its cost. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class OptionToInvest(chebeq.Model):
    project_yield: float = chebeq.parameter(0.05, "required return on the project, less its growth", above=0)
    cost_yield: float = chebeq.parameter(0.03, "the same for the cost", above=0)
    project_volatility: float = 0.2
    cost_volatility: float = 0.1
    correlation: float = chebeq.parameter(0.3, "of the two", at_least=-1, at_most=1)

    states = {"ratio": chebeq.State(0, np.inf, typical=(0.3, 2))}
    unknowns = {"option": chebeq.Unknown()}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        cost_risk = self.cost_volatility * np.array([self.correlation, np.sqrt(1 - self.correlation**2)])
        risk = np.array([self.project_volatility, 0]) - cost_risk
        motion = chebeq.Diffusion(ratio=((self.cost_yield - self.project_yield) * s.ratio, s.ratio * risk))
        waiting = self.cost_yield * u.option - motion.drift_of(u.option)
        invest = chebeq.Constraint(u.option - (s.ratio - 1), waiting, name="invest")
        return chebeq.Equations(motion, option=invest, outputs={"value_of_waiting": u.option - (s.ratio - 1)})


if __name__ == "__main__":
    print(chebeq.solve(OptionToInvest()))
