"""Bolton, Chen and Wang (2011), the refinancing case: a firm that runs out of cash issues equity, at a cost.

The size m of the issue is an unknown number, and the payout boundary is a free edge. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class Refinancing(chebeq.Model):
    """Cash w, the firm's value p and investment i are all per unit of capital."""

    phi: float = chebeq.parameter(0.01, "fixed cost of an issue", above=0)
    gamma: float = chebeq.parameter(0.06, "cost of each unit raised", at_least=0)
    carry: float = chebeq.parameter(0.01, "interest that is lost on cash", above=0)
    theta: float = chebeq.parameter(1.5, "investing i costs i + θ i² / 2", above=0)
    mu: float = chebeq.parameter(0.18, "mean cash flow from capital, adjusted for risk")
    sigma: float = chebeq.parameter(0.09, "its volatility", above=0)
    delta: float = 0.1007
    r: float = 0.06

    states = {"w": chebeq.State(0, np.inf, typical=(0, 0.25))}
    unknowns = {"p": chebeq.Unknown(guess=lambda s: 1.2 + s.w), "i": chebeq.Unknown(), "m": chebeq.Scalar(guess=0.1)}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        w, p, growth = s.w, u.p, u.i - self.delta
        free_cash_flow = self.mu - u.i - self.theta * u.i**2 / 2
        motion = chebeq.Diffusion(w=(free_cash_flow + (self.r - self.carry - growth) * w, [self.sigma]))
        marginal_q, cash_value = p - w * p.d("w"), p.d("w")
        gain_from_issue = p.at(w=u.m) - p - self.phi - (1 + self.gamma) * u.m
        return chebeq.Equations(
            motion,
            p=motion.drift_of(p) - (self.r - growth) * p,
            i=(1 + self.theta * u.i) * cash_value - marginal_q,
            m=cash_value.at(w=u.m) - (1 + self.gamma),
            edges=[
                chebeq.Edge("w", "lower", p=gain_from_issue),
                chebeq.Edge("w", "upper", p=cash_value - 1, free=cash_value.d("w"), guess=0.2),
            ],
            outputs={"cash_value": cash_value},
        )


if __name__ == "__main__":
    print(chebeq.solve(Refinancing()))
