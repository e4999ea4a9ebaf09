"""The tutorial's model: a dividend whose growth rate reverts to zero, priced at a constant discount rate."""

from dataclasses import dataclass

import numpy as np

import chebeq


@dataclass(frozen=True)
class Dividend(chebeq.Model):
    rho: float = 0.05
    kappa: float = chebeq.parameter(0.2, "mean reversion of growth", above=0)
    vol: float = 0.02

    states = {"g": chebeq.State(-np.inf, np.inf, typical=(-0.08, 0.08))}
    unknowns = {"p": chebeq.Unknown(guess=20.0, positive=True)}

    def equations(self, s, u):
        motion = chebeq.Diffusion(g=(-self.kappa * s.g, [self.vol]))
        pricing = 1 + (s.g - self.rho) * u.p + motion.drift_of(u.p)
        volatility = motion.loadings_of(u.p)[0] / u.p
        return chebeq.Equations(motion, p=pricing, outputs={"volatility": volatility})


if __name__ == "__main__":
    print(chebeq.solve(Dividend()))
