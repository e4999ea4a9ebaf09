"""Black and Scholes (1973): a European call, whose payoff has a kink at the strike.

Time is a state with drift 1, and the stock moves under the risk-neutral measure. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class BlackScholes(chebeq.Model):
    r: float = 0.03
    sigma: float = chebeq.parameter(0.2, "volatility of the stock", above=0)
    strike: float = chebeq.parameter(1.0, "price at which the stock may be bought", above=0)
    maturity: float = chebeq.parameter(1.0, "years until then", above=0)

    unknowns = {"call": chebeq.Unknown()}

    @property
    def states(self) -> dict[str, chebeq.State]:
        return {
            "stock": chebeq.State(0, np.inf, typical=(0.7 * self.strike, 1.4 * self.strike), coordinate="log"),
            "t": chebeq.State(0, self.maturity, typical=(0, 0.9 * self.maturity)),
        }

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        motion = chebeq.Diffusion(stock=(self.r * s.stock, [self.sigma * s.stock]), t=(1, []))
        payoff = chebeq.Edge("t", "upper", call=u.call - np.maximum(s.stock - self.strike, 0))
        return chebeq.Equations(motion, call=motion.drift_of(u.call) - self.r * u.call, edges=payoff)


if __name__ == "__main__":
    print(chebeq.solve(BlackScholes()))
