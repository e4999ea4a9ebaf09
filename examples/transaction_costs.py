"""Davis and Norman (1990): with proportional costs of trading, an investor trades only at the edges of a band.

The state is the stock's share of wealth W, and the value is f W^(1 − γ) / (1 − γ). Both edges are free, with
super-contact. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import chebeq


@dataclass(frozen=True)
class TransactionCosts(chebeq.Model):
    r: float = 0.02
    premium: float = 0.04
    sigma: float = chebeq.parameter(0.2, "volatility of the stock", above=0)
    rho: float = 0.05
    gamma: float = chebeq.parameter(2.0, "relative risk aversion, other than 1", above=0)
    cost: float = chebeq.parameter(0.01, "share of each trade that is lost", above=0, below=1)

    states = {"share": chebeq.State(0, 1)}
    unknowns = {"f": chebeq.Unknown(guess=600.0, positive=True)}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        gamma, share, vol = self.gamma, s.share, self.sigma * s.share
        slope = u.f.d("share") / (1 - gamma)
        bond, stock = u.f - share * slope, u.f + (1 - share) * slope  # the marginal value of each
        c = bond ** (-1 / gamma)  # over wealth, and paid out of the bond
        drift = share * ((1 - share) * (self.premium - self.sigma * vol) + c)
        motion = chebeq.Diffusion(share=(drift, [(1 - share) * vol]))

        certain = self.r + self.premium * share - c - gamma * vol**2 / 2
        gain = motion.drift_of(u.f) + (1 - gamma) * (certain * u.f + vol * motion.loadings_of(u.f)[0])
        worth = stock / bond
        buy = chebeq.Edge("share", "lower", f=worth - (1 + self.cost), free=worth.d("share"), guess=0.35)
        sell = chebeq.Edge("share", "upper", f=worth - (1 - self.cost), free=worth.d("share"), guess=0.6)
        hjb = c ** (1 - gamma) - self.rho * u.f + gain
        return chebeq.Equations(motion, f=hjb, edges=[buy, sell], outputs={"c": c, "shadow_price": worth})


if __name__ == "__main__":
    print(chebeq.solve(TransactionCosts()))
