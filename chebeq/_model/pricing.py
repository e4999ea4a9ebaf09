"""Discount factors, and the claims that they price."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from chebeq._errors import InputError
from chebeq._model.diffusion import Diffusion, dot, vector
from chebeq._model.expression import ZERO, Expr, Term, apply, as_expr, jet
from chebeq._model.program import Array


@dataclass(frozen=True, eq=False)
class Claim:
    """A claim's price over its cash flow, and its return's arithmetic premium and volatility, as formulas."""

    ratio: Expr
    premium: Expr
    volatility: Expr


class DiscountFactor:
    """The stochastic discount factor, dM/M = −rate dt − prices_of_risk · dZ."""

    def __init__(self, motion: Diffusion, *, rate: Term, prices_of_risk: Sequence[Term] | Array) -> None:
        self._motion = motion
        self._rate = as_expr(rate, "The discount factor's rate")
        self._prices = vector(prices_of_risk, "The prices of risk")
        self._pricing_equations: dict[str, Expr] = {}
        if len(self._prices) < motion._shocks:
            raise InputError(
                f"The prices of risk have the wrong shape: there are {len(self._prices)} for {motion._shocks} shocks. "
                "Give one for each shock, with 0 where it is not priced."
            )

    def claim(self, name: str, *, growth: Term, loadings: Sequence[Term] | Array = ()) -> Claim:
        """The claim to a cash flow with dD/D = growth dt + loadings · dZ.

        Loadings beyond the states' shocks are on further, independent ones. The price is solved for only when
        an output that needs it is first asked for.
        """
        if name in self._pricing_equations:
            raise InputError(f"There are two claims named {name!r}. Give each its own name.")
        log_ratio = jet(name)
        cash_risk, ratio_risk = vector(loadings, f"The loadings of {name}"), self._motion.loadings_of(log_ratio)
        risk = [cash + ratio for cash, ratio in zip_longest(cash_risk, ratio_risk, fillvalue=ZERO)]
        gain = self._motion.drift_of(log_ratio) + dot(ratio_risk, ratio_risk) / 2 + dot(ratio_risk, cash_risk)
        expected_return = apply("exp", -log_ratio) + as_expr(growth, f"The growth of {name}") + gain
        premium = dot(risk, self._prices)
        self._pricing_equations[name] = expected_return - self._rate - premium
        return Claim(apply("exp", log_ratio), premium, as_expr(np.sqrt(dot(risk, risk))))
