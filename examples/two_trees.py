"""Two Lucas trees (Cochrane, Longstaff and Santa-Clara, 2008), with logarithmic singularities at both ends."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlog1py, xlogy

import chebeq


@dataclass(frozen=True)
class TwoTrees(chebeq.Model):
    """A log investor holds two independent trees that are alike. `share` is the first one's part of consumption."""

    delta: float = 0.04
    sigma: float = 0.2

    states = {"share": chebeq.State(0, 1, typical=(0.001, 0.999))}
    unknowns = {"price": chebeq.Unknown()}  # of the first tree, over consumption

    def equations(self, s, u):
        spread = s.share * (1 - s.share) * self.sigma
        motion = chebeq.Diffusion(share=(spread * self.sigma * (1 - 2 * s.share), [spread, -spread]))
        pricing = s.share - self.delta * u.price + motion.drift_of(u.price)
        return chebeq.Equations(motion, price=pricing, outputs={"pd": u.price / s.share})

    def exact_price(self, share):
        """The closed form for delta = sigma², with its limits at the ends."""
        other = 1 - share
        own_term = np.where(share > 0, xlog1py(other, -share) / np.maximum(share, 1e-300), -1)
        other_term = np.where(other > 0, xlogy(share, share) / np.maximum(other, 1e-300), -1)
        return (1 + own_term - other_term) / (2 * self.delta)


if __name__ == "__main__":
    solution = chebeq.solve(TwoTrees())
    print(solution)
    print("price at a share of 0.1:", solution["price"](share=0.1), "exact:", TwoTrees().exact_price(0.1))
