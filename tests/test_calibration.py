"""Calibration recovers known parameters within its error bars, and says when it cannot."""

import io
import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest
import tqdm
from scipy import optimize, sparse

import chebeq
from calibration_models import Geometric, Huggett, Pair, Payout, Put, Reverting, Steered
from chebeq_models import LongRunRisk
from support import assert_bounded


def assert_recovers(fit, truth, within):
    assert fit.passed
    for name, found in fit.parameters.items():
        assert_bounded(found, getattr(truth, name), within)
        assert getattr(fit.model, name) == fit.solution.parameters[name] == found.value


def falls_short(message, *arguments, **options):
    with pytest.warns(chebeq.ChebeqWarning, match=message):
        fit = chebeq.calibrate(*arguments, **options)
    assert not fit.passed
    return fit


def test_a_mean_a_standard_deviation_and_a_value(capsys):
    truth = Reverting(kappa=0.8, level=0.5, sigma=0.3)
    targets = {"mean(x)": 0.5, "std(x)": truth.spread, "v(x=1)": truth.value(1)}
    fit = chebeq.calibrate(Reverting(), ["kappa", "level", "sigma"], targets)
    assert_recovers(fit, truth, 1e-8)
    assert fit.table["name"] == list(targets)
    assert fit.table["fit"] == pytest.approx(list(targets.values()), rel=1e-9)
    assert [panel.get_title() for panel in fit.plot().axes] == [*targets, *fit.parameters]
    assert capsys.readouterr() == ("", "")


def test_a_correlation_of_two_states():
    truth = Pair(pull=0.5, kappa=0.6, sigma=0.25)
    assert_recovers(chebeq.calibrate(Pair(), ["pull", "kappa", "sigma"], truth.exact), truth, 1e-5)


def test_free_boundaries():
    put, payout = Put(sigma=0.5), Payout(mu=0.15, sigma=0.4)
    assert_recovers(chebeq.calibrate(Put(), ["sigma"], {"exercise_boundary": put.boundary}), put, 1e-7)
    targets = {"w_boundary": payout.barrier, "mean(w)": payout.mean}
    assert_recovers(chebeq.calibrate(Payout(), ["mu", "sigma"], targets), payout, 1e-6)


def test_the_bar_counts_a_coarse_solutions_error():
    truth = Put(sigma=0.5)
    fit = chebeq.calibrate(Put(), ["sigma"], {"v(x=1)": truth.value(1)}, method="fd", grid=1000)
    assert abs(fit.model.sigma - 0.5) > 1e-6
    assert_recovers(fit, truth, 0.05)


def test_a_solution_that_is_too_coarse_for_a_bar():
    message, targets = "own error .* may hide a response", {"v(x=1)": Put(sigma=0.5).value(1)}
    assert falls_short(message, Put(), ["sigma"], targets, method="fd", grid=200).parameters["sigma"].error == np.inf


def test_three_parameters_of_long_run_risk(by2004):
    law = chebeq.stationary(by2004)
    targets = {"mean(r)": law.mean("r").value, "std(r)": law.std("r").value, "mean(G)": law.mean("G").value}
    fit = chebeq.calibrate(LongRunRisk(gamma=6, psi=1.3, rho=0.03), ["gamma", "psi", "rho"], targets)
    assert_recovers(fit, LongRunRisk(), 1e-4)


def bond_demand(r, count):
    """Huggett's mean assets by the upwind scheme of Achdou, Han, Lasry, Lions and Moll, with no use of chebeq."""
    a, step = np.linspace(-1, 11, count + 1, retstep=True)
    income = np.array([[0.5], [1.5]]) + r * a
    v, same = -1 / (income + 0.05 * (a + 1)) / 0.05, sparse.identity(income.size)
    switches = sparse.kron([[-1.0, 1.0], [1.0, -1.0]], sparse.identity(a.size))
    for _ in range(15):
        c = (np.diff(v) / step) ** -0.5
        up = np.pad(np.maximum(income[:, :-1] - c, 0), ((0, 0), (0, 1))).ravel()
        down = np.pad(np.maximum(c - income[:, 1:], 0), ((0, 0), (1, 0))).ravel() * (up == 0)
        motion = sparse.diags([down[1:], -up - down, up[:-1]], [-1, 0, 1]) / step + switches
        v = sparse.linalg.spsolve((0.05 * same - motion).tocsc(), -1 / (income.ravel() - up + down)).reshape(2, -1)
    mass = sparse.linalg.spsolve((1e-11 * same - motion.T).tocsc(), np.ones(income.size))
    return np.tile(a, 2) @ mass / mass.sum()


def test_the_rate_that_clears_huggetts_bond_market():
    fit = chebeq.calibrate(Huggett(), ["r"], {"mean(a)": 0})
    coarse, fine = (optimize.newton(bond_demand, 0.001, x1=-0.001, args=(n,), tol=1e-8) for n in (2000, 4000))
    assert fit.passed
    assert fit.parameters["r"].error < 1e-8
    assert abs(fit.model.r - (2 * fine - coarse)) < abs(fine - coarse) / 10 < 1e-4


def test_a_parameter_that_moves_an_edge():
    @dataclass(frozen=True)
    class Reflected(chebeq.Model):
        top: float = chebeq.parameter(1.0, above=0)
        unknowns = {"v": chebeq.Unknown()}

        @property
        def states(self):
            return {"x": chebeq.State(0, self.top)}

        def equations(self, s, u):
            motion = chebeq.Diffusion(x=(0, [0.3]))
            return chebeq.Equations(motion, v=s.x + motion.drift_of(u.v) - u.v)

    fit = chebeq.calibrate(Reflected(), ["top"], {"std(x)": 0.5})
    assert_recovers(fit, Reflected(0.5 * np.sqrt(12)), 1e-8)
    assert "came from solves at nearby values" in fit.notes[0]


def test_weights_choose_between_targets_that_conflict():
    targets, weights = {"std(x)": 0.3, "mean(square)": 0.3, "mean(v)": 1}, {"std(x)": 4, "mean(v)": 0}
    fit = falls_short("2 targets and only 1 free parameter", Reverting(), ["sigma"], targets, weights=weights)
    best = optimize.brentq(lambda s: 4 * (s / 0.3 - 1) + 2 * s * ((0.09 + s**2) / 0.3 - 1), 0.1, 1, xtol=1e-15)
    assert_bounded(fit.parameters["sigma"], best, 1e-7)
    assert fit.table["met"] == [False, False, None]
    assert fit.table["fit"][2] == pytest.approx(6)


@pytest.mark.parametrize(("free", "limit"), [(["sigma"], 1), ({"sigma": (None, 0.5)}, 0.5)])
def test_a_target_beyond_a_limit(free, limit):
    fit = falls_short(f"sigma is at its upper limit of {limit}", Reverting(), free, {"std(x)": 3})
    assert fit.model.sigma == limit


def test_a_target_beyond_a_trough():
    fit = falls_short("every small change makes it worse", Reverting(), ["level"], {"mean(square)": 0.01})
    assert_bounded(fit.parameters["level"], 0, 1e-6)


def test_parameters_that_are_not_identified():
    targets = {"std(x)": 0.3, "mean(x)": 0.4}
    fit = falls_short("not identified", Reverting(), ["kappa", "sigma", "rho", "level"], targets)
    assert [fit.parameters[name].error for name in ("kappa", "sigma", "rho")] == [np.inf] * 3
    assert_bounded(fit.parameters["level"], 0.4, 1e-5)
    assert f"sigma rises by {fit.model.sigma / (2 * fit.model.kappa):.4g} for each unit that kappa" in fit.notes[0]
    assert fit.notes[1].startswith("rho is not identified")


@pytest.mark.parametrize(
    "shape",
    [lambda a: (a - 1) ** 3, lambda a: max(1 - a, 0) ** 2, lambda a: np.exp(-20 * a)],
    ids=["cube", "floor", "tail"],
)
def test_a_target_that_levels_off_as_it_is_met_gives_no_bar(shape):
    @dataclass(frozen=True)
    class Level(chebeq.Model):
        a: float = 0.3

        states = {"x": chebeq.State(0, 1)}
        unknowns = {"v": chebeq.Unknown()}

        def equations(self, s, u):
            motion = chebeq.Diffusion(x=(0, [0.3]))
            return chebeq.Equations(motion, v=shape(self.a) + motion.drift_of(u.v) - u.v)

    fit = falls_short("a is not identified", Level(), ["a"], {"v(x=0.5)": 0})
    assert fit.table["met"] == [True]
    assert fit.parameters["a"].error == np.inf


def test_a_limit_that_the_models_own_code_enforces():
    class Capped(Reverting):
        def equations(self, s, u):
            assert self.level <= 0.5
            return super().equations(s, u)

    truth = Capped(level=0.4)
    assert_recovers(chebeq.calibrate(Capped(level=0.5), ["level"], {"v(x=1)": truth.value(1)}), truth, 1e-8)
    assert_bounded(chebeq.sensitivity(chebeq.solve(Capped(level=0.5)), "mean(x)", "level"), 1, 1e-6)


def test_a_trial_without_a_solution_shortens_the_step():
    tried = []

    class Watched(Geometric):
        def equations(self, s, u):
            tried.append(self.sigma)
            return super().equations(s, u)

    truth = Geometric(sigma=0.85)
    assert_recovers(chebeq.calibrate(Watched(sigma=0.6), ["sigma"], {"std(x)": truth.spread}), truth, 1e-8)
    assert max(tried) > 1  # where the variance is infinite


def test_a_target_beyond_the_last_solution():
    class Capped(Steered):
        def equations(self, s, u):
            if self.cost > 3:
                raise ValueError("too dear")
            return super().equations(s, u)

    fit = falls_short("no solution was found beyond.*too dear", Capped(), ["cost"], {"std(x)": Steered(cost=5).spread})
    assert 2.9 < fit.model.cost <= 3
    assert fit.parameters["cost"].error == np.inf


def test_the_log_linear_fit_has_the_approximations_bias():
    """The value of x² has curvature, which the expansion drops with the term in sigma."""

    class Squared(Reverting):
        def equations(self, s, u):
            motion = chebeq.Diffusion(x=(self.kappa * (self.level - s.x), [self.sigma]))
            return chebeq.Equations(motion, v=s.x**2 + motion.drift_of(u.v) - self.rho * u.v)

    fit = chebeq.calibrate(Squared(), ["rho"], {"mean(v)": 2}, method="loglinear")
    assert_recovers(fit, replace(Squared(), rho=0.3**2 / 2), 1e-7)
    assert fit.table["global"] == pytest.approx([(0.3**2 + 0.2**2) / 0.045])


@pytest.mark.parametrize(("is_terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_progress_shows_only_when_asked_and_on_a_terminal(monkeypatch, is_terminal, progress):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    bar = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda *arguments, **options: bar(*arguments, **options | {"delay": 0}))
    chebeq.calibrate(Reverting(), ["level"], {"mean(x)": 0.4}, progress=progress)
    assert ("calibrate" in screen.getvalue()) == (is_terminal and progress)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"free": []}, "Name the parameters"),
        ({"free": ["sigm"]}, "sigma"),
        ({"free": ["sigma", "sigma"]}, "name sigma twice"),
        ({"free": {"sigma": 0.3}}, r"must be \(lower, upper\)"),
        ({"free": {"sigma": (2, 3)}}, "no room to move"),
        ({"model": LongRunRisk(), "free": ["variance"]}, "only a finite number"),
        ({"targets": {}}, "Give the targets by name"),
        ({"targets": {"std(x)": np.nan}}, "must be one number"),
        ({"targets": {"std(x)": chebeq.Bounded(0.3, 1e-9)}}, r"Take its \.value"),
        ({"targets": {"std(x)": 0.3, "std( x )": 0.2}}, "given twice"),
        ({"targets": {"var(x)": 0.3}}, r'Write "mean\(x\)"'),
        ({"targets": {"v": 3}}, r"v\(x=\.\.\.\)"),
        ({"targets": {"v(y=1)": 3}}, "no state"),
        ({"weights": {"mean(x)": 2}}, "There is a weight for"),
        ({"weights": {"std(x)": -1}}, "must not be negative"),
        ({"weights": {"std(x)": 0}}, "nothing to fit"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(chebeq.InputError, match=message):
        chebeq.calibrate(**{"model": Reverting(), "free": ["sigma"], "targets": {"std(x)": 0.3}} | changes)


def test_a_start_without_a_solution():
    with pytest.raises(chebeq.NoSolutionError, match="cannot start from these parameters"):
        chebeq.calibrate(Geometric(sigma=1.2), ["sigma"], {"std(x)": 1})
