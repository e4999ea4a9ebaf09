"""Wachter (2013): the probability of a consumption disaster varies over time, and its risk is priced.

The elasticity of substitution is one, so the value function and every dividend strip are exponential-affine in the
probability. The parameters are illustrative, and disasters come in three sizes in place of the paper's empirical ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

import chebeq


@dataclass(frozen=True)
class Disasters(chebeq.Model):
    gamma: float = 3.0
    beta: float = 0.012
    mu: float = 0.02
    sigma: float = 0.02
    leverage: float = 2.6
    mean: float = 0.035  # of the disaster probability
    kappa: float = 0.08
    sigma_p: float = 0.065
    kept: tuple = (0.88, 0.75, 0.55)  # the share of consumption that each size of disaster leaves
    shares: tuple = (0.6, 0.3, 0.1)

    states = {"p": chebeq.State(0, np.inf, typical=(0, 0.12))}
    unknowns = {"j": chebeq.Unknown()}  # utility is C^(1 − γ) exp(j) / (1 − γ)
    featured = ("premium", "volatility", "pd", "rate")

    def equations(self, s, u):
        gamma, phi = self.gamma, self.leverage
        kept = {chebeq.Jump(share * s.p): k for share, k in zip(self.shares, self.kept, strict=True)}
        motion = chebeq.Diffusion(*kept, p=(self.kappa * (self.mean - s.p), [0, self.sigma_p * np.sqrt(s.p)]))
        risk = motion.loadings_of(u.j)
        growth = (1 - gamma) * (self.mu - gamma * self.sigma**2 / 2) + s.p * (self.moment(1 - gamma) - 1)
        hjb = growth - self.beta * u.j + motion.drift_of(u.j) + risk @ risk / 2

        rate = self.beta + self.mu - gamma * self.sigma**2 + s.p * (self.moment(1 - gamma) - self.moment(-gamma))
        discount = chebeq.DiscountFactor(
            motion,
            rate=rate,
            prices_of_risk=[gamma * self.sigma, -risk[1]],
            jumps={jump: k**-gamma for jump, k in kept.items()},
        )
        equity = discount.claim(
            "equity",
            growth=phi * self.mu + phi * (phi - 1) * self.sigma**2 / 2,
            loadings=[phi * self.sigma],
            jumps={jump: k**phi for jump, k in kept.items()},
        )
        outputs = {"premium": equity.premium, "volatility": equity.volatility, "pd": equity.ratio, "rate": rate}
        return chebeq.Equations(motion, j=hjb, outputs=outputs, discount=discount)

    def moment(self, power):
        return np.dot(self.shares, np.power(self.kept, power))

    def exact_premium(self, p):
        """With j = a + b p, and a strip exp(A + B p) for each maturity."""
        gamma, phi, variance, moment = self.gamma, self.leverage, self.sigma_p**2, self.moment
        speed = (self.kappa + self.beta) / variance
        b = speed - np.sqrt(speed**2 - 2 * (moment(1 - gamma) - 1) / variance)
        growth = (phi - 1) * self.mu - self.beta + (phi - 1) * (phi / 2 - gamma) * self.sigma**2

        def rates(t, y):
            A, B = y[:2]
            change = variance * B * (B / 2 + b) - self.kappa * B + moment(phi - gamma) - moment(1 - gamma)
            return growth + self.kappa * self.mean * B, change, np.exp(A + B * p), B * np.exp(A + B * p)

        price, slope = solve_ivp(rates, (0, 4000), [0, 0, 0, 0], "DOP853", rtol=1e-13, atol=1e-15).y[2:, -1]
        in_disasters = moment(phi) + moment(-gamma) - moment(phi - gamma) - 1
        return phi * gamma * self.sigma**2 - p * b * variance * slope / price + p * in_disasters


if __name__ == "__main__":
    solution = chebeq.solve(Disasters())
    print(solution)
    for p in (0.01, 0.035, 0.1):
        print(f"p = {p}: premium {solution['premium'](p=p):.10f}, exact {Disasters().exact_premium(p):.10f}")
