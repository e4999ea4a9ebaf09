"""Campbell and Cochrane (1999) in continuous time: an external habit makes the price of risk move with consumption.

The state s is the log surplus consumption ratio. The parameters are annual and illustrative.
"""

from dataclasses import dataclass

import numpy as np

import chebeq


@dataclass(frozen=True)
class Habits(chebeq.Model):
    g: float = chebeq.parameter(0.0189, "mean growth of log consumption")
    sigma: float = chebeq.parameter(0.015, "volatility of consumption", above=0)
    gamma: float = chebeq.parameter(2.0, "curvature of utility", above=0)
    kappa: float = chebeq.parameter(0.14, "mean reversion of the surplus", above=0)
    r: float = chebeq.parameter(0.0094, "riskless rate, which the form of λ makes constant")

    unknowns = {"pd": chebeq.Unknown(guess=20.0)}  # of the claim to consumption

    @property
    def steady_surplus(self):
        return self.sigma * np.sqrt(self.gamma / self.kappa)

    @property
    def states(self):
        mean = np.log(self.steady_surplus)
        highest = mean + (1 - self.steady_surplus**2) / 2  # where λ is zero
        return {"s": chebeq.State(-np.inf, highest, typical=(mean - 3, highest))}

    def equations(self, x, u):
        gap = x.s - np.log(self.steady_surplus)
        lam = np.sqrt(1 - 2 * gap) / self.steady_surplus - 1
        motion = chebeq.Diffusion(s=(-self.kappa * gap, [lam * self.sigma]))

        sharpe = self.gamma * self.sigma * (1 + lam)
        risk = motion.loadings_of(u.pd)[0]
        gain = (self.g + self.sigma**2 / 2) * u.pd + motion.drift_of(u.pd) + self.sigma * risk
        pricing = 1 + gain - self.r * u.pd - sharpe * (self.sigma * u.pd + risk)

        volatility = self.sigma + risk / u.pd
        outputs = {"surplus": np.exp(x.s), "y": 1 + lam, "volatility": volatility, "premium": sharpe * volatility}
        discount = chebeq.DiscountFactor(motion, rate=self.r, prices_of_risk=[sharpe])
        return chebeq.Equations(motion, pd=pricing, discount=discount, outputs=outputs)


if __name__ == "__main__":
    solution = chebeq.solve(Habits())
    print(solution)
    for name in ("surplus", "pd", "premium"):
        print(f"{name} at s = -4, -3 and -2.5:", solution[name](s=[-4, -3, -2.5]))
