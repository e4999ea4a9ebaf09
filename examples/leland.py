"""Leland (1994): shareholders choose when to default. The edge is free, with value matching and smooth pasting."""

from dataclasses import dataclass

import numpy as np

import chebeq


@dataclass(frozen=True)
class Leland(chebeq.Model):
    r: float = 0.06
    sigma: float = 0.2
    coupon: float = 6.5
    tax: float = 0.35

    states = {"assets": chebeq.State(0, np.inf, typical=(30, 200), coordinate="log")}
    unknowns = {"option": chebeq.Unknown()}  # the value of being able to default

    def equations(self, s, u):
        motion = chebeq.Diffusion(assets=(self.r * s.assets, [self.sigma * s.assets]))
        equity = s.assets - (1 - self.tax) * self.coupon / self.r + u.option
        default = chebeq.Edge("assets", "lower", option=equity, free=equity.d("assets"), guess=40)
        pricing = motion.drift_of(u.option) - self.r * u.option
        return chebeq.Equations(motion, option=pricing, edges=[default], outputs={"equity": equity})

    def exact_barrier(self):
        return (1 - self.tax) * self.coupon / (self.r + self.sigma**2 / 2)

    def exact_equity(self, assets):
        debt_service, barrier = (1 - self.tax) * self.coupon / self.r, self.exact_barrier()
        return assets - debt_service + (debt_service - barrier) * (assets / barrier) ** (-2 * self.r / self.sigma**2)


if __name__ == "__main__":
    print(chebeq.solve(Leland()))
    print("exact barrier:", Leland().exact_barrier())
