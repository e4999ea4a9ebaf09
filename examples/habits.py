"""Campbell and Cochrane (1999) in continuous time: an external habit makes the price of risk move with consumption.

The paper's state is the log surplus consumption ratio, with ds = kappa (s̄ - s) dt + λ(s) sigma dZ. Prices depend on
values of s far below its mean, so the state here is y = 1 + λ(s), which grows only as the root of that distance.
The parameters are annual and illustrative.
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

    states = {"y": chebeq.State(1, np.inf, typical=(1, 45))}
    unknowns = {"pd": chebeq.Unknown(guess=20.0)}  # of the claim to consumption

    def equations(self, s, u):
        steady_surplus = self.sigma * np.sqrt(self.gamma / self.kappa)
        gap = (1 - (steady_surplus * s.y) ** 2) / 2  # s - s̄
        slope = 1 / gap.d("y")  # dy/ds, for Itô's lemma
        loading = (s.y - 1) * self.sigma * slope
        motion = chebeq.Diffusion(y=(-self.kappa * gap * slope + loading**2 * slope.d("y") / slope / 2, [loading]))

        sharpe = self.gamma * self.sigma * s.y
        risk = motion.loadings_of(u.pd)[0]
        gain = (self.g + self.sigma**2 / 2) * u.pd + motion.drift_of(u.pd) + self.sigma * risk
        pricing = 1 + gain - self.r * u.pd - sharpe * (self.sigma * u.pd + risk)

        volatility = self.sigma + risk / u.pd
        outputs = {"surplus": steady_surplus * np.exp(gap), "volatility": volatility, "premium": sharpe * volatility}
        discount = chebeq.DiscountFactor(motion, rate=self.r, prices_of_risk=[sharpe])
        return chebeq.Equations(motion, pd=pricing, discount=discount, outputs=outputs)


if __name__ == "__main__":
    solution = chebeq.solve(Habits())
    print(solution)
    for name in ("surplus", "pd", "premium"):
        print(f"{name} at y = 10, 20 and 30:", solution[name](y=[10, 20, 30]))
