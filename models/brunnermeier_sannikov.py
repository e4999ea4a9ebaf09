"""Brunnermeier and Sannikov (2014) with two Epstein-Zin agents and stochastic volatility.

The equation numbers are those of d'Avernas, Schubert and Vandeweyer's note of 2021.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import chebeq
from chebeq import parameter

AGENTS = ("i", "h")  # intermediaries and households
TYPICAL = 1.85  # stationary standard deviations of log sigma each way
SPREADS = (0.05, 0.35)  # the least and the most that such a deviation is taken to be


@dataclass(frozen=True)
class BrunnermeierSannikov(chebeq.Model):
    """Intermediaries, with wealth share eta, and households hold capital whose volatility is sigma."""

    gamma_i: float = parameter(2.0, "intermediaries' relative risk aversion", above=0)
    gamma_h: float = parameter(3.0, "households' relative risk aversion", above=0)
    zeta_i: float = parameter(1.15, "intermediaries' elasticity of intertemporal substitution", above=0)
    zeta_h: float = parameter(1.15, "households' elasticity of intertemporal substitution", above=0)
    rho_i: float = parameter(0.04, "intermediaries' rate of time preference", above=0)
    rho_h: float = parameter(0.04, "households' rate of time preference", above=0)
    a_i: float = parameter(0.1, "productivity of intermediaries' capital", above=0)
    a_h: float = parameter(0.1, "productivity of households' capital", above=0)
    delta_i: float = parameter(0.04, "depreciation of intermediaries' capital")
    delta_h: float = parameter(0.04, "depreciation of households' capital")
    kappa_p: float = parameter(2.0, "adjustment cost of investment", above=0)
    kappa: float = parameter(-1.0, "drift of volatility, which reverts to its mean if negative")
    sigma_bar: float = parameter(0.1, "long-run volatility", above=0)
    varsigma: float = parameter(0.1, "volatility of volatility", at_least=0)
    short_sales: bool = parameter(True, "whether an agent may sell capital short, so that psi can leave [0, 1]")

    calibrations = {
        "crisis": {
            "short_sales": False, "a_i": 0.11, "a_h": 0.07, "rho_i": 0.08, "rho_h": 0.05, "gamma_h": 2.0,
            "zeta_i": 1.0, "zeta_h": 1.0, "delta_i": 0.05, "delta_h": 0.05, "kappa_p": 10.0,
            "sigma_bar": 0.05, "kappa": -10.0, "varsigma": 0.08,
        },
    }  # fmt: skip
    _small_denominator = 0.1  # shocks are then amplified tenfold
    featured = ("q", "psi", "w_i", "r", "sigma_q_k", "sigma_q_sigma", "vol_eta", "drift_eta")
    labels = {
        "eta": r"$\eta$", "sigma": r"$\sigma$", "q": "$q$", "psi": r"$\psi$", "w_i": "leverage $w^i$", "r": "$r$",
        "sigma_q_k": r"$\sigma^{q,k}$", "sigma_q_sigma": r"$\sigma^{q,\sigma}$", "mu_eta": r"$\mu^\eta$",
        "vol_eta": r"volatility $\eta\,|\sigma^\eta|$", "drift_eta": r"drift $\eta\,\mu^\eta$",
        "c_i": "$c^i$", "c_h": "$c^h$",
    }  # fmt: skip

    @property
    def states(self) -> dict[str, chebeq.State]:
        reversion = -self.kappa * self.sigma_bar  # of log sigma, near its mean
        spread = np.clip(self.varsigma / np.sqrt(2 * reversion) if reversion > 0 else np.inf, *SPREADS)
        typical = (self.sigma_bar * np.exp(-TYPICAL * spread), self.sigma_bar * np.exp(TYPICAL * spread))
        return {
            "eta": chebeq.State(0, 1, typical=(0.1, 0.9), coordinate="logit", edges=("natural", "natural")),
            "sigma": chebeq.State(0, np.inf, typical=typical, coordinate="log"),
        }

    @property
    def unknowns(self) -> dict[str, chebeq.Unknown]:
        """v is a transform of ξ that stays regular at ζ = 1 and γ = 1, and spread = w_i − w_h.

        Where ψ reaches a limit, v and q have kinks that cancel in vq = v + log q, the utility of a unit of capital.
        """
        runaway = "An agent's utility is unbounded. Raise rho, or move zeta toward 1."
        a, rho = (self.a_i + self.a_h) / 2, (self.rho_i + self.rho_h) / 2
        return {
            **{self._utility(j): chebeq.Unknown(runaway=runaway) for j in AGENTS},
            "q": chebeq.Unknown(guess=(a + 1 / self.kappa_p) / (rho + 1 / self.kappa_p), positive=True),
            "spread": chebeq.Unknown(guess=self._myopic_spread),
        }

    def _utility(self, j: str) -> str:
        return f"v_{j}" if self.short_sales else f"vq_{j}"

    def _myopic_spread(self, s: Any) -> Any:
        return (self.gamma_h - self.gamma_i) / (self.gamma_i * (1 - s.eta) + self.gamma_h * s.eta)

    def _by_agent(self, name: str) -> dict[str, float]:
        return {j: getattr(self, f"{name}_{j}") for j in AGENTS}

    def equations(self, s: Any, u: Any) -> chebeq.Equations:
        gamma, zeta, rho, a, delta = map(self._by_agent, ("gamma", "zeta", "rho", "a", "delta"))
        eta, sigma, q = s.eta, s.sigma, u.q
        v = {"i": u.v_i, "h": u.v_h} if self.short_sales else {"i": u.vq_i - np.log(q), "h": u.vq_h - np.log(q)}
        w = {"i": 1 + (1 - eta) * u.spread, "h": 1 - eta * u.spread}  # (5), (6)
        psi = eta * w["i"]
        c = {j: rho[j] * np.exp((1 - zeta[j]) * v[j]) for j in AGENTS}  # (7), (8)
        iota = (q - 1) / self.kappa_p  # (9), (10)
        phi = {j: np.log(q) / self.kappa_p - delta[j] for j in AGENTS}  # (11), (12)
        mu_sigma = self.kappa * (sigma - self.sigma_bar)  # (13)

        # Loadings are vectors over the shocks to capital and to volatility. (34) and (35) are solved by hand.
        excess, log_q = (1 - eta) * u.spread, np.log(q)  # excess = w_i − 1
        denominator = 1 - eta * excess * log_q.d("eta")
        sigma_r = np.array([sigma, self.varsigma * sigma * log_q.d("sigma")]) / denominator
        sigma_q = np.array([eta * excess * log_q.d("eta") * sigma_r[0], sigma_r[1]])
        sigma_eta, variance = excess * sigma_r, sigma_r @ sigma_r  # (19), (20)
        loadings = {"eta": eta * sigma_eta, "sigma": np.array([0, self.varsigma * sigma])}
        sigma_xi = {j: (1 - gamma[j]) * sum(loadings[x] * v[j].d(x) for x in loadings) for j in AGENTS}  # (21)-(24)
        premium = {j: gamma[j] * w[j] * variance - sigma_r @ sigma_xi[j] for j in AGENTS}  # (28), for each agent

        # (31), as the gap between the two agents' wealth growth, which vanishes exactly at eta = 1
        saving = {j: w[j] * premium[j] - c[j] for j in AGENTS}
        mu_eta = (1 - eta) * (saving["i"] - saving["h"]) - excess * variance
        motion = chebeq.Diffusion(eta=(eta * mu_eta, loadings["eta"]), sigma=(sigma * mu_sigma, loadings["sigma"]))
        mu_q = motion.drift_of(q) / q  # (25)
        payout = {j: (a[j] - iota) / q + phi[j] for j in AGENTS}
        mu_r = {j: payout[j] + mu_q + sigma * sigma_q[0] for j in AGENTS}  # (26), (27)
        # (33) says by how much capital is the better buy for intermediaries. (28) holds for whoever holds it.
        advantage = (a["i"] - a["h"]) / q + delta["h"] - delta["i"] - premium["i"] + premium["h"]
        r = mu_r["i"] - premium["i"] - (0 if self.short_sales else (1 - psi) * advantage)
        portfolio: Any = advantage / variance
        if not self.short_sales:
            portfolio = chebeq.Constraint(slack=w["h"], multiplier=np.maximum(portfolio, -w["i"]), name="psi")

        def hjb(j: str) -> Any:  # (36), divided by 1 − γ
            flow = -rho[j] * v[j] if zeta[j] == 1 else rho[j] * np.expm1((1 - zeta[j]) * v[j]) / (zeta[j] - 1)
            sigma_v = motion.loadings_of(v[j])
            mu_v = motion.drift_of(v[j]) + (1 - gamma[j]) * (sigma_v @ sigma_v) / 2
            return flow - rho[j] + r + gamma[j] * w[j] ** 2 * variance / 2 + mu_v

        outputs = {
            "q": q, "psi": psi, "r": r, "mu_eta": mu_eta, "mu_q": mu_q, "mu_sigma": mu_sigma, "sigma": sigma,
            "mu_k": psi * phi["i"] + (1 - psi) * phi["h"],  # (14)
            "drift_eta": eta * mu_eta, "vol_eta": eta * abs(excess) * np.sqrt(variance),
            "return_volatility": np.sqrt(variance), "amplification": 1 / denominator,
            **_by_shock("sigma_q", sigma_q), **_by_shock("sigma_eta", sigma_eta),
        }  # fmt: skip
        for j in AGENTS:
            outputs |= {
                f"w_{j}": w[j], f"c_{j}": c[j], f"iota_{j}": iota, f"phi_{j}": phi[j], f"mu_r_{j}": mu_r[j],
                f"mu_n_{j}": r + saving[j],  # (29), (30)
                f"xi_{j}": _xi(v[j], gamma[j], zeta[j], rho[j]),
                f"risk_premium_{j}": premium[j], f"sharpe_{j}": premium[j] / np.sqrt(variance),
                **_by_shock(f"sigma_n_{j}", w[j] * sigma_r), **_by_shock(f"sigma_xi_{j}", sigma_xi[j]),  # (15)-(18)
            }  # fmt: skip
            outputs |= {} if self.short_sales else {f"v_{j}": v[j]}
        return chebeq.Equations(
            motion,
            **{self._utility(j): hjb(j) for j in AGENTS},
            q=(eta * c["i"] + (1 - eta) * c["h"]) * q - (a["h"] + psi * (a["i"] - a["h"]) - iota),  # (32)
            spread=portfolio,
            outputs=outputs,
            warn_if={
                "psi leaves [0, 1], so one agent sells capital short": ((w["i"] < 0) | (w["h"] < 0)) & self.short_sales,
                "the amplification denominator 1 − (psi − eta) q_eta/q nears zero": denominator
                < self._small_denominator,
            },
        )

    def check_domain(self, domain: Mapping[str, tuple[float, float]]) -> None:
        lower, upper = domain["sigma"]
        if self.kappa < 0 and (lower, upper) == (0, np.inf):
            for j in (j for j, share, edge in zip("hi", domain["eta"], (0, 1), strict=True) if share == edge):
                self._check_utility_alone(j)
        if self.kappa < 0 or (self.kappa == 0 and self.varsigma == 0):
            return
        runs_away = f"With kappa = {self.kappa:g}, sigma runs away from sigma_bar and has no long-run mean"
        if lower == 0 or upper == np.inf:
            raise chebeq.InputError(
                f"{runs_away}. Use a negative kappa, or confine it with a domain such as sigma in (0.05, 0.2)."
            )
        warnings.warn(f"{runs_away}, so the solution depends on the walls.", chebeq.ChebeqWarning, stacklevel=4)

    def _check_utility_alone(self, j: str) -> None:
        """No agent can do better than to own all capital, at the best technology. That must leave some utility."""
        gamma, zeta, rho = (self._by_agent(name)[j] for name in ("gamma", "zeta", "rho"))
        a, delta = max(self.a_i, self.a_h), min(self.delta_i, self.delta_h)
        if zeta > 1 or gamma <= 1 or self.varsigma == 0:
            return
        growth = np.log1p(self.kappa_p * a) / self.kappa_p - delta - self._cost_of_risk(gamma)
        if growth == -np.inf or rho + (1 / zeta - 1) * growth <= 0:
            raise chebeq.NoSolutionError(
                f"BrunnermeierSannikov has no finite solution at these parameters: v_{j} falls without bound. With "
                f"zeta_{j} at most 1, the fear of long spells of high sigma outweighs discounting. Lower gamma_{j} or "
                f"varsigma, raise zeta_{j} above 1, or confine sigma with a domain."
            )

    def _cost_of_risk(self, gamma: float) -> float:
        """What risk takes off the certainty equivalent's growth in the long run, by the eigenfunction σ^k e^(bσ)."""
        reversion, variance = -self.kappa, self.varsigma**2
        if (discriminant := reversion**2 - gamma * (gamma - 1) * variance) <= 0:
            return np.inf
        b = (reversion - np.sqrt(discriminant)) / variance
        k = reversion * self.sigma_bar * b / np.sqrt(discriminant)
        return float(reversion * self.sigma_bar * k + variance * k * (k - 1) / 2) / (gamma - 1)

    def easy_case(self) -> dict[str, float]:
        """Households just like the intermediaries, and both with unit elasticity."""
        same = {f"{name}_h": getattr(self, f"{name}_i") for name in ("gamma", "rho", "a", "delta")}
        return same | {"zeta_i": 1.0, "zeta_h": 1.0}


def _by_shock(name: str, loadings: Any) -> dict[str, Any]:
    return {f"{name}_k": loadings[0], f"{name}_sigma": loadings[1]}


def _xi(v: Any, gamma: float, zeta: float, rho: float) -> Any:
    """The note's ξ, from (7). Its scale diverges as ζ → 1, where the usual normalization takes over."""
    return np.exp((1 - gamma) * (v if zeta == 1 else v + np.log(rho) / (1 - zeta)))
