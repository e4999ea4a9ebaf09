"""Gârleanu and Panageas (2015): overlapping generations of bold and cautious investors, with recursive utility.

The state x is the bold type A's share of consumption. Its volatility, the interest rate and the Sharpe ratio are
unknowns too, which the adding up of consumption determines. Earnings fall with age at one rate, in place of the
paper's hump, and the parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import chebeq


@dataclass(frozen=True)
class GarleanuPanageas(chebeq.Model):
    gamma_a: float = chebeq.parameter(1.5, "type A's risk aversion", above=0)
    gamma_b: float = chebeq.parameter(10.0, "type B's", above=0)
    eis_a: float = chebeq.parameter(0.7, "type A's elasticity of intertemporal substitution, other than 1", above=0)
    eis_b: float = chebeq.parameter(0.05, "type B's", above=0)
    rho: float = chebeq.parameter(0.001, "impatience")
    pi: float = chebeq.parameter(0.02, "rate of birth and of death", above=0)
    bold: float = chebeq.parameter(0.01, "share of the newborn who are of type A", above=0, below=1)
    mu: float = chebeq.parameter(0.02, "growth of output")
    sigma: float = chebeq.parameter(0.041, "its volatility", above=0)
    labor: float = chebeq.parameter(0.92, "earnings over output", above=0, below=1)
    decay: float = chebeq.parameter(0.01, "rate at which earnings fall with age", at_least=0)

    states = {"x": chebeq.State(0, 1)}
    unknowns = {
        "g_a": chebeq.Unknown(guess=0.04, positive=True),  # consumption over wealth
        "g_b": chebeq.Unknown(guess=0.04, positive=True),
        "phi": chebeq.Unknown(guess=20.0, positive=True),  # human wealth over earnings
        "vol_x": chebeq.Unknown(),
        "sharpe": chebeq.Unknown(guess=0.1),
        "r": chebeq.Unknown(guess=0.02),
    }

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        x, pi, sigma, sharpe = s.x, self.pi, self.sigma, u.sharpe

        def choices(g: Any, gamma: float, eis: float) -> tuple[Any, Any, Any]:
            """The growth and volatility of a survivor's consumption, and the growth of g that the HJB equation asks."""
            vol_g = u.vol_x * g.d("x") / g
            vol_w = (sharpe + (1 - gamma) / (1 - eis) * vol_g) / gamma
            certain = u.r + pi + gamma * vol_w**2 / 2
            mu_g = g - eis * (self.rho + pi) - (1 - eis) * certain + (gamma - eis) / (1 - eis) * vol_g**2 / 2
            return u.r + pi + (sharpe + vol_g) * vol_w - g + mu_g, vol_w + vol_g, mu_g

        mu_a, vol_a, mu_ga = choices(u.g_a, self.gamma_a, self.eis_a)
        mu_b, vol_b, mu_gb = choices(u.g_b, self.gamma_b, self.eis_b)
        births = (pi + self.decay) * self.labor * u.phi  # the flow of wealth to the newborn, over output
        # How fast each type's consumption gains on output, with births and deaths.
        gain_a = x * (mu_a - pi - self.mu) + self.bold * births * u.g_a
        gain_b = (1 - x) * (mu_b - pi - self.mu) + (1 - self.bold) * births * u.g_b
        motion = chebeq.Diffusion(x=(gain_a - sigma * u.vol_x, [u.vol_x]))
        discount = u.r + pi + self.decay + sharpe * sigma - self.mu  # of a worker's earnings
        return chebeq.Equations(
            motion,
            g_a=motion.drift_of(u.g_a) / u.g_a - mu_ga,
            g_b=motion.drift_of(u.g_b) / u.g_b - mu_gb,
            phi=1 + motion.drift_of(u.phi) + (sigma - sharpe) * u.vol_x * u.phi.d("x") - discount * u.phi,
            vol_x=u.vol_x - x * (1 - x) * (vol_a - vol_b),
            sharpe=x * vol_a + (1 - x) * vol_b - sigma,
            r=gain_a + gain_b,
        )


if __name__ == "__main__":
    print(chebeq.solve(GarleanuPanageas()))
