"""Bolton, Chen and Wang (2011), the liquidation case: a firm that cannot raise funds chooses investment and payout.

It pays out at a free edge, where a unit of cash is worth one and the value's curvature is zero (super-contact).
"""

from dataclasses import dataclass

import numpy as np

import chebeq


@dataclass(frozen=True)
class CashManagement(chebeq.Model):
    """Cash w, the firm's value p and investment i are all per unit of capital."""

    r: float = 0.06
    delta: float = 0.1007
    mu: float = chebeq.parameter(0.18, "risk-adjusted mean productivity")
    sigma: float = chebeq.parameter(0.09, "volatility of productivity", above=0)
    theta: float = chebeq.parameter(1.5, "adjustment cost", above=0)
    carry: float = chebeq.parameter(0.01, "cost of holding cash", above=0)
    liquidation: float = chebeq.parameter(0.9, "value of capital when cash runs out", above=0)

    states = {"w": chebeq.State(0, np.inf, typical=(0, 0.25))}
    unknowns = {"p": chebeq.Unknown(guess=lambda s: 1 + s.w)}

    def equations(self, s, u):
        cash_value = u.p.d("w")
        i = (u.p / cash_value - s.w - 1) / self.theta  # the first-order condition
        saving = (self.r - self.carry) * s.w + self.mu - i - self.theta * i**2 / 2
        motion = chebeq.Diffusion(w=(saving - (i - self.delta) * s.w, [self.sigma]))
        hjb = (i - self.delta - self.r) * u.p + motion.drift_of(u.p)
        liquidate = chebeq.Edge("w", "lower", p=u.p - self.liquidation)
        pay_out = chebeq.Edge("w", "upper", p=cash_value - 1, free=u.p.d("w", "w"), guess=0.2)
        outputs = {"cash_value": cash_value, "investment": i}
        return chebeq.Equations(motion, p=hjb, edges=[liquidate, pay_out], outputs=outputs)


if __name__ == "__main__":
    solution = chebeq.solve(CashManagement())
    print(solution)
    print("marginal value of cash at liquidation:", solution["cash_value"](w=0))
