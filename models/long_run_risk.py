"""Bansal and Yaron (2004) in continuous time, after Matthieu Gomez's note on solving it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

import chebeq
from chebeq import parameter

from ._long_run_risk_loglinear import coefficient_table

TYPICAL = 2.6  # stationary standard deviations each way


@dataclass(frozen=True)
class LongRunRisk(chebeq.Model):
    """Epstein-Zin preferences, with persistent expected growth mu and relative variance sigma. Units are years."""

    mu_bar: float = parameter(0.018, "mean consumption growth")
    nu_d: float = parameter(0.027, "volatility of consumption growth", at_least=0)
    kappa_mu: float = parameter(0.252, "mean reversion of expected growth", above=0)
    kappa_sigma: float = parameter(0.156, "mean reversion of variance", above=0)
    nu_mu: float = parameter(0.0143, "volatility of expected growth", at_least=0)
    nu_sigma: float = parameter(0.131, "volatility of variance", at_least=0)
    rho: float = parameter(0.024, "rate of time preference", above=0)
    gamma: float = parameter(7.5, "relative risk aversion", above=0)
    psi: float = parameter(1.5, "elasticity of intertemporal substitution", above=0)
    variance: str = parameter("gaussian", "variance process: gaussian or sqrt", choices=("gaussian", "sqrt"))
    mu_d: float = parameter(0.018, "mean growth of log dividends")
    phi: float = parameter(3.0, "leverage of dividends on expected growth")
    phi_d: float = parameter(4.5, "dividends' own volatility, relative to consumption's", at_least=0)
    pi: float = parameter(0.0, "dividends' loading on the consumption shock")

    calibrations = {
        "by2004": {},
        "bky2007": {
            "nu_d": 0.025, "kappa_mu": 0.3, "kappa_sigma": 0.012, "nu_mu": 0.0114, "nu_sigma": 0.189, "rho": 0.0132,
            "phi": 2.5, "phi_d": 5.96, "pi": 2.6,
        },
    }  # fmt: skip
    featured = ("G", "r", "wealth_premium", "pd", "equity_premium", "equity_volatility")
    moments = ("log_G", "log_pd", "r", "equity_premium")
    labels = {
        "mu": r"$\mu$", "sigma": r"$\sigma$", "G": "$G$", "r": "$r$", "v": "$v$", "pd": "$P/D$",
        "log_G": r"$\log G$", "log_pd": r"$\log P/D$",
    }  # fmt: skip

    # G = exp(k v)/rho, with k = 1 − 1/psi, keeps the equation regular at psi = 1 and at gamma = 1.
    unknowns = {
        "v": chebeq.Unknown(
            runaway="The wealth-consumption ratio G is infinite: risk-adjusted growth outweighs discounting. "
            "Raise rho, or move psi toward 1."
        )
    }

    @property
    def states(self) -> dict[str, chebeq.State]:
        sd_sigma = self.nu_sigma / np.sqrt(2 * self.kappa_sigma)
        mean_sigma = 1.0
        if self.variance == "gaussian" and sd_sigma > 0:  # the mean of a normal cut off at zero
            mean_sigma += sd_sigma * NormalDist().pdf(1 / sd_sigma) / NormalDist().cdf(1 / sd_sigma)
        mu_range = max(TYPICAL * self.nu_mu * np.sqrt(mean_sigma / (2 * self.kappa_mu)), 0.005)
        sigma_range = max(TYPICAL * sd_sigma, 0.1)
        return {
            "mu": chebeq.State(-np.inf, np.inf, typical=(self.mu_bar - mu_range, self.mu_bar + mu_range)),
            "sigma": chebeq.State(
                0,
                np.inf,
                typical=(max(0, 1 - sigma_range), 1 + sigma_range),
                edges=("natural" if self.variance == "sqrt" else None, None),
            ),
        }

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        rho, gamma, psi, k, root = self.rho, self.gamma, self.psi, 1 - 1 / self.psi, np.sqrt(s.sigma)
        # The shocks are to consumption, to expected growth and to variance.
        sigma_c = np.array([self.nu_d * root, 0, 0])
        nu_sigma = self.nu_sigma * (root if self.variance == "sqrt" else 1)
        motion = chebeq.Diffusion(
            mu=(self.kappa_mu * (self.mu_bar - s.mu), [0, self.nu_mu * root, 0]),
            sigma=(self.kappa_sigma * (1 - s.sigma), [0, 0, nu_sigma]),
        )
        sigma_v = motion.loadings_of(u.v)
        var_c, var_v = self.nu_d**2 * s.sigma, sigma_v @ sigma_v
        flow = rho / k * np.expm1(-k * u.v) if k else -rho * u.v
        hjb = flow + s.mu - gamma / 2 * var_c + motion.drift_of(u.v) + (1 - gamma) / 2 * var_v

        r = rho + s.mu / psi - gamma * (1 + 1 / psi) / 2 * var_c - (gamma - 1 / psi) * k / 2 * var_v
        prices = gamma * sigma_c + (gamma - 1 / psi) * sigma_v
        discount = chebeq.DiscountFactor(motion, rate=r, prices_of_risk=prices)

        sigma_w = sigma_c + k * sigma_v
        wealth_premium, wealth_volatility = sigma_w @ prices, np.sqrt(sigma_w @ sigma_w)
        sigma_d = self.nu_d * root * np.array([self.pi, 0, 0, self.phi_d])  # the last shock is the dividends' own
        growth = self.mu_d + self.phi * (s.mu - self.mu_bar) + (sigma_d @ sigma_d) / 2
        equity = discount.claim("pd", growth=growth, loadings=sigma_d)

        outputs = {
            "G": np.exp(k * u.v) / rho,
            "log_G": k * u.v - np.log(rho),
            "r": r,
            "price_of_risk_c": prices[0],
            "price_of_risk_mu": prices[1],
            "price_of_risk_sigma": prices[2],
            "max_sharpe": np.sqrt(prices @ prices),
            "wealth_premium": wealth_premium,
            "wealth_volatility": wealth_volatility,
            "wealth_sharpe": _sharpe(wealth_premium, wealth_volatility),
            "pd": equity.ratio,
            "log_pd": np.log(equity.ratio),
            "equity_premium": equity.premium,
            "equity_volatility": equity.volatility,
            "equity_sharpe": _sharpe(equity.premium, equity.volatility),
        }
        return chebeq.Equations(motion, v=hjb, outputs=outputs, discount=discount)

    def check_domain(self, domain: Mapping[str, tuple[float, float]]) -> None:
        """Every domain suits. An explosion through the far tail of the variance is found by the solver's own test."""

    def easy_case(self) -> dict[str, float]:
        """θ = 1, where preferences are time-separable and the equation for G is linear."""
        return {"psi": 1 / self.gamma} if self.psi < 1 else {"gamma": 1 / self.psi}

    def loglinear_coefficients(self) -> chebeq.Table:
        """log G = g + A1 (mu − mu_bar) + A2 (sigma − 1): the closed form, beside Bansal and Yaron's coefficients."""
        return coefficient_table(self)

    @classmethod
    def from_monthly(
        cls,
        *,
        mu: float,
        sigma: float,
        rho: float,
        nu_1: float,
        phi_e: float,
        sigma_w: float,
        delta: float,
        **others: Any,
    ) -> LongRunRisk:
        """The model from Bansal and Yaron's monthly parameters, in their notation. `others` are passed on as they are.

        mu and sigma are the mean and volatility of growth, rho and nu_1 the persistence of expected growth and of
        variance, phi_e and sigma_w the sizes of their shocks, and delta the discount factor.
        """
        if not sigma > 0:
            raise chebeq.InputError(f"The monthly volatility sigma must be above 0, not {sigma}.")
        for name, value in {"rho": rho, "nu_1": nu_1, "delta": delta}.items():
            if not value < 1:
                raise chebeq.InputError(f"The monthly parameter {name} must be below 1, not {value}.")
        annual: dict[str, Any] = {
            "mu_bar": 12 * mu,
            "mu_d": 12 * mu,
            "nu_d": sigma * 12**0.5,
            "kappa_mu": 12 * (1 - rho),
            "kappa_sigma": 12 * (1 - nu_1),
            "nu_mu": 12 * phi_e * sigma * 12**0.5,
            "nu_sigma": sigma_w / sigma**2 * 12**0.5,
            "rho": 12 * (1 - delta),
        }
        return cls(**annual | others)


def _sharpe(premium: Any, volatility: Any) -> Any:
    return np.where(volatility > 0, premium / volatility, 0)
