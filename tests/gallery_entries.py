"""The entries of docs/gallery.md: each example's figure, its number, and that number's check."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import chebeq
import other_code as other

PAGE = Path(__file__).parents[1] / "docs" / "gallery.md"

Pair = tuple[float, float]  # a value and its error bar

# How far a check itself may be off, relative to its value.
FORMULA, INTEGRATED, BOUNDARY_VALUE = 1e-13, 1e-10, 1e-8


@dataclass(frozen=True)
class Entry:
    name: str  # of the example's file, and of its figure
    shown: list[str]  # the outputs in the figure
    number: Callable[[chebeq.Solution], Pair]
    check: Callable[[Any], float]  # from the model's parameters
    accuracy: float
    test_tol: float = 1e-8  # looser for a model that is slow at the default

    def model(self) -> chebeq.Model:
        members = vars(import_module(self.name)).values()
        return next(member for member in members if isinstance(member, type) and issubclass(member, chebeq.Model))()

    def place(self, page: str) -> slice:
        """Where the page gives the solver's number, its bar, the check and the seconds: the row after the figure."""
        found = re.search(rf"images/gallery/{self.name}\.png.*?\n\|---.*?\n\|[^|]*\|(.*?)\|\n", page, re.DOTALL)
        assert found, f"the gallery has no entry for {self.name}"
        return slice(*found.span(1))


def value(output: str, **at: float) -> Callable[[chebeq.Solution], Pair]:
    return lambda solution: (solution[output](**at), solution[output].error(**at))


def boundary(name: str) -> Callable[[chebeq.Solution], Pair]:
    """The lowest free boundary of that name."""
    return lambda solution: (
        np.ravel(solution.free_boundaries[name])[0],
        np.ravel(solution.free_boundary_errors[name])[0],
    )


ENTRIES = [
    Entry("black_scholes", ["call"], value("call", stock=1, t=0), lambda m: other.call_price(m, 1), FORMULA, 1e-5),
    Entry(
        "cox_ingersoll_ross",
        ["price", "premium"],
        value("price", r=0.04, t=0),
        lambda m: other.bond_price(m, 0.04),
        FORMULA,
    ),
    Entry("two_trees", ["price", "pd"], value("pd", share=0.1), lambda m: m.exact_price(0.1) / 0.1, FORMULA),
    Entry("habits", ["pd", "premium"], value("pd", s=-3), lambda m: other.sweep_habits(m, -3.0)[0], INTEGRATED),
    Entry("disasters", ["pd", "premium"], value("premium", p=0.035), lambda m: m.exact_premium(0.035), INTEGRATED),
    Entry(
        "garleanu_panageas",
        ["sharpe", "r"],
        value("sharpe", x=0.2),
        lambda m: other.generations(m, 0.2),
        BOUNDARY_VALUE,
    ),
    Entry(
        "he_krishnamurthy",
        ["premium", "leverage"],
        value("premium", x=0.05),
        lambda m: other.specialists(m, 0.05),
        BOUNDARY_VALUE,
    ),
    Entry("fire_sales", ["q", "volatility"], boundary("crisis"), other.crisis_boundary, BOUNDARY_VALUE),
    Entry(
        "di_tella",
        ["p", "pi"],
        value("p", x=0.1, nu=0.25),
        lambda m: other.uncertainty_shocks(m, 0.1, 0.25),
        BOUNDARY_VALUE,
    ),
    Entry(
        "kondor_vayanos",
        ["position", "sharpe"],
        value("sharpe", w=1),
        lambda m: other.arbitrageurs(m, 1),
        BOUNDARY_VALUE,
    ),
    Entry("option_to_invest", ["option", "value_of_waiting"], boundary("invest"), other.investment_ratio, FORMULA),
    Entry("entry_and_exit", ["idle", "gain_from_entry"], boundary("entry"), other.entry_price, INTEGRATED),
    Entry("irreversible_investment", ["q"], boundary("invest"), other.investment_trigger, FORMULA),
    Entry("leland", ["equity", "option"], boundary("assets"), lambda m: m.exact_barrier(), FORMULA),
    Entry("demarzo_sannikov", ["b", "total_value"], boundary("w"), other.payment_boundary, INTEGRATED),
    Entry("cash_management", ["cash_value", "investment"], boundary("w"), lambda m: other.shoot_cash(m)[0], INTEGRATED),
    Entry("refinancing", ["cash_value", "i"], lambda solution: solution.scalars["m"], other.size_of_issue, INTEGRATED),
    Entry("growth", ["value", "c"], value("c", k=7), lambda m: m.exact_consumption(7), FORMULA),
    Entry("uncertain_lifetime", ["c", "wealth"], value("c", age=65), other.first_consumption, INTEGRATED),
    Entry(
        "merton",
        ["value", "c"],
        value("c", wealth=1),
        lambda m: other.merton_rate(m, m.premium / (m.gamma * m.sigma**2)),
        FORMULA,
    ),
    Entry("transaction_costs", ["shadow_price", "c"], boundary("share"), other.buying_edge, INTEGRATED),
    Entry(
        "mean_reverting_returns",
        ["H", "hedging_demand"],
        value("stock_share", x=0.3),
        lambda m: other.stock_share(m, 0.3),
        INTEGRATED,
    ),
    Entry("huggett", ["c", "saving"], value("c", a=0, y=1.5), other.consumption_at_the_limit, INTEGRATED),
]
