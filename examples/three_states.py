"""A stock priced with three Gaussian states: dividend growth, the interest rate and the price of risk."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad

import chebeq

MEAN = {"growth": 0.02, "rate": 0.03, "sharpe": 0.35}
REVERSION = {"growth": 0.5, "rate": 0.3, "sharpe": 0.4}
VOLATILITY = {"growth": 0.015, "rate": 0.008, "sharpe": 0.06}
SPREAD = {name: 2.5 * VOLATILITY[name] / np.sqrt(2 * REVERSION[name]) for name in MEAN}


@dataclass(frozen=True)
class ThreeStates(chebeq.Model):
    """Each state has its own shock. A fourth moves dividends, and is the only one priced."""

    dividend_volatility: float = 0.15

    states = {x: chebeq.State(-np.inf, np.inf, typical=(MEAN[x] - SPREAD[x], MEAN[x] + SPREAD[x])) for x in MEAN}
    unknowns = {"pd": chebeq.Unknown(guess=15.0, positive=True)}

    def equations(self, s, u):
        laws = {x: (REVERSION[x] * (MEAN[x] - s[x]), VOLATILITY[x] * np.eye(3)[k]) for k, x in enumerate(MEAN)}
        motion = chebeq.Diffusion(**laws)
        required_return = s.rate + s.sharpe * self.dividend_volatility
        return chebeq.Equations(motion, pd=(1 + motion.drift_of(u.pd)) / u.pd + s.growth - required_return)

    def exact_pd(self, **states):
        """The sum over dividend strips, each of which is the mean of a lognormal."""
        weights = {"growth": 1, "rate": -1, "sharpe": -self.dividend_volatility}

        def log_strip(x, t):
            kappa, duration = REVERSION[x], -np.expm1(-REVERSION[x] * t) / REVERSION[x]
            variance = (VOLATILITY[x] / kappa) ** 2 * (t - duration - kappa * duration**2 / 2)
            return weights[x] * (MEAN[x] * t + (states[x] - MEAN[x]) * duration) + weights[x] ** 2 * variance / 2

        return quad(lambda t: np.exp(sum(log_strip(x, t) for x in MEAN)), 0, np.inf, epsabs=0, epsrel=1e-13)[0]


if __name__ == "__main__":
    solution = chebeq.solve(ThreeStates(), tol=1e-6)
    print(solution)
    print("P/D at the mean:", solution["pd"](**MEAN), "exact:", ThreeStates().exact_pd(**MEAN))
