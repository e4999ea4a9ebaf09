"""What tracing reads off a model: its switches, its delta functions, and the kind of each equation."""

import numpy as np
import pytest

import chebeq
from chebeq._model.structure import Role, differential_roles, staying_condition
from chebeq._model.trace import trace
from chebeq_models import BrunnermeierSannikovLog
from growth import Growth
from support import brownian, model_of


def traced(residual):
    return trace(model_of(lambda s, u: chebeq.Equations(brownian(), v=residual(s.x, u.v))))


def at(system, formula, x):
    """With the unknown and its derivatives at zero."""
    return system.program([formula])(lambda leaf: np.float64(x if leaf.op == "state" else 0))[0]


def test_a_regime_holds_each_switch_on_one_branch():
    system = traced(lambda x, v: np.clip(x, 0.2, 0.6) + abs(x - 0.5) - v)
    assert {switch.name for switch in system.switches} == {"maximum in v", "minimum in v", "abs in v"}
    for regime, value in ({"minimum in v"}, 0.2 + 0.4), ({"abs in v", "maximum in v"}, 0.6 - 0.4):
        assert at(system, system.residuals(frozenset(regime))[0], 0.9) == pytest.approx(value)


def test_a_switch_inside_a_branch_that_is_not_taken_does_not_matter():
    system = traced(lambda x, v: np.maximum(abs(x - 0.5), 0.2) - v)
    assert [switch.name for switch in system.active_switches(frozenset())] == ["maximum in v"]
    assert len(system.active_switches(frozenset({"maximum in v"}))) == 2


def test_the_drift_of_a_kink_holds_a_delta_function():
    system = traced(lambda x, v: brownian().drift_of(v + abs(x - 0.5)) - v)
    [impulse] = system.equations["v"].impulses
    jump = at(system, impulse.formula, 0.6) - at(system, impulse.formula, 0.4)
    assert at(system, impulse.weight, 0.5) * jump == pytest.approx(0.3**2)


def test_a_first_order_condition_can_be_the_equation_for_a_price():
    system = trace(BrunnermeierSannikovLog())
    assert differential_roles(system.residuals(frozenset()), list(system.equations)) == [Role(1, 0, 1)]
    assert differential_roles(system.residuals(frozenset(system.constraints)), list(system.equations)) == []


def test_only_a_controlled_drift_can_keep_the_state_on_an_edge():
    system = trace(Growth())
    assert staying_condition(system, "value", "k") is system.drift[0]
    assert staying_condition(traced(lambda x, v: brownian(-1, 0).drift_of(v) - v), "v", "x") is None
