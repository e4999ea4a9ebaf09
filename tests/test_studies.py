"""Convergence studies, sensitivities and sweeps."""

import csv
import json
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context

import numpy as np
import pytest

import chebeq
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk
from dividend import Dividend
from leland import Leland
from support import AGENTS_BOX, assert_covers, manufactured


def test_converge_fits_each_methods_rate():
    report = chebeq.converge(manufactured("value", 1)[0])
    for row in report.tables["rates"].rows:
        assert row["fitted"] > 0.85 * row["theory"] if row["theory"] else 0.4 < row["fitted"] < 1.2
    differences = [row for row in report.table.rows if row["method"] == "fd"]
    assert differences[-1]["residual between nodes"] < differences[0]["residual between nodes"] / 10
    assert set(json.loads(report.to_json())["tables"]) == {"grids", "rates", "coefficients"}
    assert len(report.plot().axes) == 4


def test_converge_shows_the_walls_ceasing_to_matter():
    walls = chebeq.converge(Dividend(), methods=["chebyshev"]).tables["walls"]
    effects, bars = walls["difference"], walls["error bar"]
    assert effects[0] > 10 * effects[1] > 100 * bars[1]
    assert effects[-1] < bars[-1] < 1e-6


@pytest.mark.parametrize(
    ("model", "output", "parameter", "at", "options"),
    [
        (LongRunRisk(), "G", "gamma", {"mu": 0.0, "sigma": 1.2}, {}),
        (LongRunRisk(), "equity_premium", "phi", {"mu": 0.018, "sigma": 1}, {}),
        (LongRunRisk(psi=1.0), "r", "psi", {"mu": 0.018, "sigma": 1}, {}),
        (BrunnermeierSannikov(), "psi", "gamma_h", {"eta": 0.3, "sigma": 0.1}, {"domain": AGENTS_BOX}),
        (ITheory(), "theta", "chi_bar", {"eta": np.array([0.1, 0.35, 0.8])}, {}),
        (Leland(), "equity", "sigma", {"assets": 70.0}, {}),
    ],
)
def test_sensitivities_against_differences(model, output, parameter, at, options):
    value, solution = getattr(model, parameter), chebeq.solve(model, tol=1e-9, **options)
    h = 2e-3 * value
    near = [
        chebeq.solve(replace(model, **{parameter: value + k * h}), tol=1e-9, start=solution, **options)
        for k in (-2, -1, 1, 2)
    ]
    difference = np.dot([1, -8, 8, -1], [s[output](**at) for s in near]) / (12 * h)
    assert_covers(chebeq.sensitivity(solution, output, parameter), difference, at, 1e-5, slack=2e-8)


def test_a_sensitivity_at_a_parameters_limit_is_one_sided():
    values = [chebeq.solve(ITheory(varphi=1 - k * 1e-3), tol=1e-10)["theta"](eta=0.3) for k in range(4)]
    derivative = chebeq.sensitivity(chebeq.solve(ITheory(varphi=1)), "theta", "varphi")
    assert derivative(eta=0.3) == pytest.approx(np.dot([11, -18, 9, -2], values) / 6e-3, abs=1e-6)


VALUES = {"rho": [0.05, 0.001, 0.06], "kappa": [0.2, -1.0]}


def assert_swept(report):
    assert report.table["status"] == ["ok", "failed", "failed", "failed", "ok", "failed"]
    assert "kappa" in report.table["reason"][1]
    assert "no finite solution" in report.table["reason"][2]
    row = report.table.rows[4]
    assert abs(row["p"] - chebeq.solve(Dividend(rho=0.06), tol=1e-11)["p"](g=0.01)) < row["p_error"] < 1e-6
    assert not report.passed


def test_a_sweep_records_failures_and_goes_on(capsys):
    report = chebeq.sweep(Dividend(), VALUES, at={"g": 0.01})
    assert_swept(report)
    assert len(report.plot().axes) == 2
    assert capsys.readouterr() == ("", "")


def test_a_sweep_on_local_processes():
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        assert_swept(chebeq.sweep(Dividend(), VALUES, at={"g": 0.01}, executor=pool))


def test_a_sweep_on_a_dask_cluster():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert_swept(chebeq.sweep(Dividend(), VALUES, at={"g": 0.01}, executor=client.get_executor()))


def test_an_interrupted_sweep_keeps_its_rows(tmp_path):
    @dataclass(frozen=True)
    class Interrupted(Dividend):
        def check_domain(self, domain):
            if self.rho == 0.07:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        chebeq.sweep(Interrupted(), {"rho": [0.05, 0.06, 0.07, 0.08]}, path=tmp_path / "rows.csv")
    assert caught.value.report.table["rho"] == [0.05, 0.06]
    assert [row["rho"] for row in csv.DictReader((tmp_path / "rows.csv").read_text().splitlines())] == ["0.05", "0.06"]


def test_a_sweep_reports_where_a_kink_lies():
    @dataclass(frozen=True)
    class Floor(chebeq.Model):
        level: float = 0.5

        states = {"x": chebeq.State(0, 1)}
        unknowns = {"v": chebeq.Unknown()}

        def equations(self, s, u):
            motion = chebeq.Diffusion(x=(0, [0.3]))
            return chebeq.Equations(motion, v=np.maximum(s.x**2, self.level) + motion.drift_of(u.v) - u.v)

    table = chebeq.sweep(Floor(), {"level": [0.25, 0.36, 2]}, at={"x": 0.5}).table
    assert table["maximum in v_boundary"] == [pytest.approx(0.5), pytest.approx(0.6), None]
