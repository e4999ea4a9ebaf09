"""The studies, files and command line, with chains, jumps and scalars."""

import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import chebeq
from beyond_models import LINE, MenuCost, ParCoupon, Saver, Shifting, ShotNoise, Telegraph, TwoFactors, at, covers
from chebeq import Chain, Diffusion, Equations, Jump, State
from chebeq._cli.main import main
from support import model_of

MODEL = Shifting(drop=0.3)
RATES, EVERY_REGIME = np.array(MODEL.rates), {"x": 0.3, "level": MODEL.levels}
MEAN = MODEL.shares @ MODEL.levels - 0.4 * 0.3 / 0.7


@pytest.fixture(scope="module")
def solution():
    return chebeq.solve(MODEL)


def moving(motion, states, **more):
    def equations(s, u):
        own = motion(s)
        return Equations(own, v=u.v - 1, **{key: make(s, own) for key, make in more.items()})

    return chebeq.solve(model_of(equations, states))


def test_moments_with_regimes_and_jumps(solution):
    law = chebeq.stationary(solution)
    covers(law.mean("x"), MEAN, 1e-7)
    covers(law.mean("v"), MEAN / MODEL.rho, 1e-6)
    covers(law.density(level=MODEL.levels), MODEL.shares, 1e-9)


def test_the_beta_law_of_a_telegraph():
    law, exact, x = chebeq.stationary(chebeq.solve(Telegraph())), stats.beta(2, 3), np.array([0.01, 0.3, 1])
    covers(law.std("x"), exact.std(), 1e-9)
    covers(law.quantile("x", [0.1, 0.9]), exact.ppf([0.1, 0.9]), 1e-5)
    covers(law.density(x=x), exact.pdf(x), 1e-3)
    covers(law.density(x=x, goal=1), x * exact.pdf(x), 1e-3)
    x, heights = law.plot().axes[0].lines[0].get_data()
    np.testing.assert_allclose(heights, exact.pdf(x), atol=1e-3)


def test_a_law_with_an_atom():
    law = chebeq.stationary(chebeq.solve(Saver()))
    covers(law.mean("saving"), 0, 1e-8)
    covers(law.mean("gain"), 0, 1e-8)
    covers(law.quantile("a", 0.01), 0, 1e-5)


@pytest.mark.parametrize("is_empty", [lambda x: x <= 0, lambda x: x == 0], ids=["at most", "equal"])
def test_the_share_of_time_on_an_edge(is_empty):
    """A queue gains half a unit of work at the rate 1, and works it off at the speed 1. So it is idle half the time."""
    solution = moving(
        lambda s: Diffusion(Jump(1, x=s.x + 0.5), x=(-1, [])),
        {"x": State(0, np.inf, typical=(0, 4))},
        outputs=lambda s, _: {"idle": np.where(is_empty(s.x), 1.0, 0.0)},
    )
    covers(chebeq.stationary(solution).mean("idle"), 0.5, 1e-6)


def test_shot_noise():
    solution = chebeq.solve(ShotNoise())
    covers(chebeq.stationary(solution).std("x"), 0.5, 1e-7)
    covers(chebeq.expectation(solution, "x", [0, 0.1, 3], at={"x": 2}), 1 + np.exp([0, -0.1, -3]), 1e-6)


def test_a_rare_and_remote_jump_leaves_room_for_the_shocks():
    solution = moving(lambda s: Diffusion(Jump(1e-8, x=s.x - 100), x=(-s.x, [0.2])), {"x": LINE})
    covers(chebeq.expectation(solution, "x", 1, at={"x": 0}), 1e-6 * np.expm1(-1), 1e-9, give=0)


def test_the_covariance_of_states_that_jump_together():
    covers(chebeq.stationary(chebeq.solve(TwoFactors(), tol=1e-6)).covariance("g", "z"), -0.1 * 0.02 * 0.01 / 1.2, 1e-6)


@pytest.mark.parametrize(
    ("motion", "states", "message"),
    [
        (lambda s: Diffusion(Jump(1, x=s.x + 0.3), x=(-0.1, [0.2])), {"x": LINE}, "drifts toward inf"),
        (lambda s: Diffusion(x=(-s.x, [0.2]), y=np.zeros((2, 2))), {"x": LINE, "y": Chain([0, 1])}, "where they start"),
    ],
)
def test_no_law(motion, states, message):
    with pytest.raises(chebeq.NoSolutionError, match=message):
        chebeq.stationary(moving(motion, states))


@pytest.mark.parametrize("volatility", [0, 0.2])
def test_an_edge_that_jumps_only_approach(volatility):
    """Logistic growth with catastrophes. The log of the state has no drift on average, which gives its mean."""

    def motion(s):
        return Diffusion(Jump(2, x=0.7 * s.x), x=(s.x * (1 - s.x), [volatility * s.x]))

    law = chebeq.stationary(moving(motion, {"x": State(0, np.inf, typical=(0.2, 1.2))}))
    covers(law.mean("x"), 1 + 2 * np.log(0.7) - volatility**2 / 2, 1e-6)


def test_a_pareto_tail_from_resets():
    """Growth at 5%, and a reset to 1 at the rate 0.15, make a Pareto law with the exponent 3."""
    states = {"x": State(1, np.inf, typical=(1, 3))}
    cubed = {"outputs": lambda s, _: {"fourth": s.x**4}}
    law = chebeq.stationary(moving(lambda s: Diffusion(Jump(0.15, x=1), x=(0.05 * s.x, [])), states, **cubed))
    covers(law.mean("x"), 1.5, 1e-7)
    with pytest.raises(chebeq.ConvergenceError, match="may be infinite"):
        law.mean("fourth")


def test_expectations_and_yields_by_regime(solution):
    covers(chebeq.expectation(solution, "level", 2.0, at=EVERY_REGIME), expm(2 * RATES) @ MODEL.levels, 1e-9)
    prices = expm(5 * (RATES - np.diag(0.03 + 0.05 * MODEL.levels))).sum(axis=1)
    covers(chebeq.yields(solution, 5.0, at=EVERY_REGIME), -np.log(prices) / 5, 1e-9)
    table = chebeq.impulse_response(solution, "x", [1.0], outputs=["x"]).table
    covers((table["response"][0], table["error"][0]), 0.2 * np.exp(-0.7), 1e-6)


def test_yields_price_jumps():
    def discount(s, motion):
        return chebeq.DiscountFactor(motion, rate=s.x / 10, prices_of_risk=[], jumps={0: 1.5})

    solution = moving(lambda s: Diffusion(Jump(0.2, x=s.x + 0.1), x=(0, [])), {"x": LINE}, discount=discount)
    log_price = -0.03 * 4 + 0.3 * (-np.expm1(-0.01 * 4) / 0.01 - 4)
    covers(chebeq.yields(solution, 4.0, at={"x": 0.3}), -log_price / 4, 1e-7)


def test_simulated_paths(solution):
    paths = chebeq.simulate(solution, [0, 20], seed=1, paths=4000, max_step=0.05, at={"x": 0, "level": 0.1})
    assert (paths["level"][:, 0] == 0.1).all() and solution["v"](**paths).shape == (4000, 2)
    np.testing.assert_allclose((paths["level"][:, 1:] == MODEL.levels).mean(axis=0), MODEL.shares, atol=0.03)
    assert paths["x"][:, 1].mean() == pytest.approx(MEAN, abs=0.02)


def test_a_state_that_is_reset_has_no_law():
    with pytest.raises(chebeq.InputError, match="may be reset"):
        chebeq.stationary(chebeq.solve(MenuCost()))


@pytest.mark.parametrize("parameter", ["high", "drop"])
def test_sensitivity_to_a_chains_value_and_a_jumps_size(solution, parameter):
    moved = Shifting(**{"drop": 0.3, parameter: getattr(MODEL, parameter) + 1})
    covers(at(chebeq.sensitivity(solution, "v", parameter), **EVERY_REGIME), moved.value(0) - MODEL.value(0), 1e-7)


def test_sweeps():
    for row in chebeq.sweep(MODEL, {"high": [0.4, 0.45, 0.5]}, at={"x": 0.3, "level": 0.1}).table.rows:
        covers((row["v"], row["v_error"]), Shifting(high=row["high"], drop=0.3).value(0.3)[1], 1e-8)
    for row in chebeq.sweep(ParCoupon(), {"sigma": [0.3, 0.31]}).table.rows:
        covers((row["coupon"], row["coupon_error"]), ParCoupon(row["sigma"]).coupon, 1e-8)


def test_the_methods_agree():
    assert chebeq.crosscheck(MODEL).passed


def test_the_methods_agree_on_a_table():
    def equations(s, u):
        motion = Diffusion(x=(0, [0.3]))
        return Equations(motion, v=np.interp(s.x, [0.2, 0.6], [1, 2]) + motion.drift_of(u.v) - u.v)

    assert chebeq.crosscheck(model_of(equations)).passed


def test_the_sensitivity_of_a_scalar_counts_the_moving_boundaries():
    below, above = (
        chebeq.solve(MenuCost(drift=0.1 + step), tol=1e-10).scalars["reset"].value for step in (-1e-4, 1e-4)
    )
    slope = chebeq.sensitivity(chebeq.solve(MenuCost(drift=0.1)), "reset", "drift")
    covers(slope, (above - below) / 2e-4, 1e-6, give=1e-7)


def test_saving_and_pickling(solution, tmp_path):
    solution.save(tmp_path / "run.npz")
    for copy in (chebeq.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(solution))):
        np.testing.assert_allclose(at(copy["gain"], **EVERY_REGIME), at(solution["gain"], **EVERY_REGIME), rtol=1e-9)
        covers(chebeq.stationary(copy).mean("x"), MEAN, 1e-7)
    chebeq.solve(ParCoupon()).save(tmp_path / "par.npz")
    covers(chebeq.load(tmp_path / "par.npz").scalars["coupon"], ParCoupon().coupon, 1e-8)


def test_export_and_figure_show_every_regime(solution, tmp_path):
    solution.export(tmp_path / "grid.csv", at={"x": [0.3]})
    rows = list(csv.DictReader((tmp_path / "grid.csv").read_text().splitlines()))
    np.testing.assert_allclose([float(row["v"]) for row in rows], MODEL.value(0.3))
    assert [line.get_label() for line in solution.plot().axes[0].lines] == [f"level = {s}" for s in MODEL.levels]


def test_the_command_line(capsys):
    models = Path(__file__).with_name("beyond_models.py")
    assert main(["solve", f"{models}:Shifting", "--json"]) == 0
    assert [point["state"]["level"] for point in json.loads(capsys.readouterr().out)["points"]] == list(MODEL.levels)
    assert main(["solve", f"{models}:Shifting", "--at", "x=0,level=0.2"]) != 0
    assert "not one of that chain's values" in capsys.readouterr().err
    assert main(["solve", f"{models}:ParCoupon", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["scalars"]["coupon"]["value"] == pytest.approx(ParCoupon().coupon)
