"""Di Tella (2017): uncertainty shocks make balance-sheet recessions, although aggregate risk can be shared.

The states are the experts' share of wealth x, and the idiosyncratic risk nu of capital. An expert with net worth n has
the utility (xi n)^(1 − γ) / (1 − γ), and a household has zeta in place of xi. The parameters are illustrative.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq


@dataclass(frozen=True)
class DiTella(chebeq.Model):
    gamma: float = chebeq.parameter(5.0, "relative risk aversion, other than 1", above=0)
    eis: float = chebeq.parameter(2.0, "elasticity of intertemporal substitution, other than 1", above=0)
    rho: float = chebeq.parameter(0.0665, "impatience", above=0)
    tau: float = chebeq.parameter(1.15, "rate at which experts become households", above=0)
    phi: float = chebeq.parameter(0.2, "share of idiosyncratic risk that experts keep", above=0)
    A: float = chebeq.parameter(54.0, "growth g costs A (g + δ)² + B (g + δ), of an output of 1", above=0)
    B: float = -0.92
    delta: float = 0.05
    sigma: float = chebeq.parameter(0.0125, "aggregate volatility of capital")
    nu_bar: float = chebeq.parameter(0.25, "mean of nu", above=0)
    lam: float = chebeq.parameter(1.38, "its mean reversion", above=0)
    sigma_nu: float = chebeq.parameter(-0.17, "its loading on the aggregate shock, over its square root")

    states = {"x": chebeq.State(0, 1, typical=(0.05, 0.95)), "nu": chebeq.State(0, np.inf, typical=(0.1, 0.6))}
    unknowns = {
        "xi": chebeq.Unknown(guess=0.04, positive=True),
        "zeta": chebeq.Unknown(guess=0.04, positive=True),
        "p": chebeq.Unknown(guess=6.0, positive=True),  # the price of capital
    }

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        x, p, gamma, eis = s.x, u.p, self.gamma, self.eis
        g = (p - self.B) / (2 * self.A) - self.delta  # where the marginal cost of growth is p
        dividend_yield = (1 - self.A * (g + self.delta) ** 2 - self.B * (g + self.delta)) / p
        c_e, c_h = (self.rho**eis * value ** (1 - eis) for value in (u.xi, u.zeta))  # over wealth

        # Experts take more risk than households because their relative opportunities, omega, improve in bad times.
        omega, tilt, vol_nu = u.xi / u.zeta, x * (1 - x) * (1 - gamma) / gamma, self.sigma_nu * np.sqrt(s.nu)
        vol_x = tilt * omega.d("nu") * vol_nu / (omega - tilt * omega.d("x"))
        shocks = chebeq.Diffusion(x=(0, [vol_x]), nu=(0, [vol_nu]))  # the drift of x needs these loadings first
        sigma_xi, sigma_zeta, sigma_p = (shocks.loadings_of(f)[0] / f for f in (u.xi, u.zeta, p))
        sigma_k = self.sigma + sigma_p
        sigma_n, sigma_w = sigma_k + vol_x / x, sigma_k - vol_x / (1 - x)
        pi = gamma * sigma_w + (gamma - 1) * sigma_zeta  # the price of risk, by households' first-order condition
        reward = gamma * (self.phi * s.nu / x) ** 2  # for the idiosyncratic risk in an expert's net worth

        mu_x = x * (dividend_yield - c_e - self.tau + (1 - x) * reward) + vol_x * (pi - sigma_k)
        motion = chebeq.Diffusion(x=(mu_x, [vol_x]), nu=(self.lam * (self.nu_bar - s.nu), [vol_nu]))
        r = dividend_yield + g + motion.drift_of(p) / p + self.sigma * sigma_p - pi * sigma_k - x * reward

        def hjb(value: Any, c: Any, own: Any, wealth: Any) -> Any:
            """`own` and `wealth` are the volatilities of the value and of wealth."""
            growth = r + pi * wealth + motion.drift_of(value) / value + own * wealth
            return (c - eis * self.rho) / (eis - 1) + growth - gamma / 2 * (own + wealth) ** 2

        return chebeq.Equations(
            motion,
            xi=hjb(u.xi, c_e, sigma_xi, sigma_n) + reward / 2 + self.tau * (omega ** (gamma - 1) - 1) / (1 - gamma),
            zeta=hjb(u.zeta, c_h, sigma_zeta, sigma_w),
            p=x * c_e + (1 - x) * c_h - dividend_yield,
            outputs={"r": r, "pi": pi, "vol_x": vol_x},
        )


if __name__ == "__main__":
    print(chebeq.solve(DiTella()))
