import csv
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import chebeq
from chebeq._cli.main import main
from chebeq._discrete.differences import UpwindDifferences

OWN = str(Path(__file__).parents[1] / "examples" / "dividend.py")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main([OWN if word == "OWN" else word for word in line.split()]) == status
        return capsys.readouterr()

    return run


def test_solve_as_json(run):
    out, err = run(
        "solve long-run-risk --calibration by2004 --set gamma=10 --at mu=0.018,sigma=1 --at sigma=1.3,mu=-0.01 --json"
    )
    first, second = json.loads(out)["points"]
    assert (first["state"], err) == ({"mu": 0.018, "sigma": 1}, "")
    assert abs(first["values"]["G"] - 42.67266083153) < first["errors"]["G"] + 1e-9 < 1e-6
    assert second["values"]["pd"] == pytest.approx(16.13832714852, rel=1e-8)


def test_solve_prints_a_table_and_writes_its_files(run):
    out, _ = run("solve i-theory --plot figure.png --save run.npz --export grid.csv")
    assert "chi: 0.36184027" in out
    assert "At eta = 0.41013" in out
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")
    assert chebeq.load("run.npz").free_boundaries["chi"] == pytest.approx(0.36184027099)
    assert Path("grid.csv").read_text().startswith("eta,theta,theta_error")
    out, _ = run("solve i-theory --start run.npz --outputs theta --at eta=0.1 --csv")
    assert float(next(csv.DictReader(out.splitlines()))["value"]) == pytest.approx(0.2848907147181, abs=1e-9)


def test_set_overrides_the_file_which_overrides_the_calibration(run):
    Path("p.toml").write_text("gamma = 3\nrho = 0.03\n")
    out, _ = run(
        "solve long-run-risk --calibration bky2007 --params p.toml --set gamma=4,psi=1 --tol 1e-4 --outputs G --json"
    )
    assert {"gamma": 4, "rho": 0.03, "psi": 1, "kappa_mu": 0.3}.items() <= json.loads(out)["parameters"].items()


def test_short_sales_are_switched_off_by_a_file_or_a_flag(run):
    Path("limited.toml").write_text("short_sales = false\n")
    for options in ("--params limited.toml", "--set short_sales=false"):
        assert "boundary  psi: none" in run(f"solve brunnermeier-sannikov {options} --tol 1e-3 --outputs q").out


def test_an_infinite_claim_is_a_note_unless_asked_for(run):
    assert "no finite price" in run("solve long-run-risk --set mu_d=0.09 --tol 1e-4").out
    assert "no finite price" in run("solve long-run-risk --set mu_d=0.09 --tol 1e-4 --outputs pd", 1).err


def test_a_warning_goes_to_standard_error(run):
    out, err = run("solve brunnermeier-sannikov --set kappa=1 --domain eta=0.05:0.95,sigma=0.05:0.2 --tol 1e-4 --json")
    assert err.startswith("chebeq: warning: With kappa = 1")
    assert json.loads(out)["domain"]["sigma"] == [0.05, 0.2]


def test_models(run):
    out, _ = run("models")
    for text in ("long-run-risk", "brunnermeier-sannikov-log", "i-theory", "bky2007", "relative risk aversion"):
        assert text in out
    assert json.loads(run("models OWN --json").out)[OWN]["parameters"]["kappa"]["meaning"] == "mean reversion of growth"


def test_every_study_runs_on_a_users_file(run):
    assert "digits per node" in run("converge OWN --methods chebyshev,fd --plot c.pdf --export c.json").out
    assert json.loads(Path("c.json").read_text())["tables"]["walls"]
    assert "agree on every output" in run("crosscheck OWN --methods chebyshev,fem,fd:500 --plot x.svg").out
    assert "Stationary moments" in run("loglinear OWN --export l.tex --plot l.png").out
    assert r"\begin{tabular}" in Path("l.tex").read_text()
    rows = list(csv.DictReader(run("sweep OWN --vary rho=0.04:0.06:3 --vary kappa=0.2,-1 --csv").out.splitlines()))
    assert [row["status"] for row in rows] == ["ok", "failed"] * 3


def test_crosscheck_exits_1_on_disagreement(run, monkeypatch):
    line, command = UpwindDifferences._line, "crosscheck OWN --methods chebyshev,fd"

    def broken(self, k, axis, order, central):
        weights = line(self, k, axis, order, central)
        return {offset: weight * (1.2 if order == 2 else 1) for offset, weight in weights.items()}

    assert "agree on every output" in run(command).out
    monkeypatch.setattr(UpwindDifferences, "_line", broken)
    assert "The methods disagree on" in run(command, 1).out


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("solve long-run-risc", 2, "Did you mean 'long-run-risk'"),
        ("solve long-run-risk --set gama=3", 2, "Did you mean 'gamma'"),
        ("solve long-run-risk --set gamma=7,5", 2, "decimal comma"),
        ("solve long-run-risk --set gamma=nan", 2, "finite number"),
        ("solve long-run-risk --set gamma", 2, "name=value"),
        ("solve long-run-risk --params absent.toml", 2, "Cannot read absent.toml"),
        ("solve long-run-risk --domain mu=0.1", 2, "LOWER:UPPER"),
        ("solve long-run-risk --grid 30000x30000", 2, "--max-memory"),
        ("solve long-run-risk --plot missing/f.png", 2, "folder missing does not exist"),
        ("solve OWN --at g=7", 2, "outside the solution's domain"),
        ("solve absent.py", 2, "no file absent.py"),
        ("crosscheck i-theory --methods chebyshev,fem", 2, "smooth models"),
        ("sweep OWN --vary rho=1:2", 2, "FIRST:LAST:COUNT"),
        ("solve long-run-risk --set rho=0.001,gamma=2", 1, "G is infinite"),
        ("solve OWN --tol 1e-17", 1, "rounding"),
    ],
)
def test_failures_have_a_status_and_one_message(run, line, status, message):
    out, err = run(line, status)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = (", "SyntaxError"),
        ("import chebeq\nchebeq.Stat", "m.py, line 2: AttributeError"),
        ("x = 1", "defines no model"),
    ],
)
def test_a_broken_model_file(run, source, message):
    Path("m.py").write_text(source)
    assert message in run("solve m.py", 2).err


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("workers", ["1", "2"])
def test_ctrl_c_stops_a_sweep_cleanly(tmp_path, workers):
    rows = tmp_path / "rows.csv"
    command = [
        sys.executable,
        "-m",
        "chebeq",
        "sweep",
        OWN,
        "--vary",
        "rho=0.04:0.09:4000",
        "--workers",
        workers,
        "--export",
        rows,
    ]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        for _ in range(1200):
            if rows.exists() and rows.read_text().count("\n") > 3:
                break
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=60)
    assert process.returncode == 130
    assert "Traceback" not in err
    assert err.endswith("chebeq: interrupted\n")
    assert 3 <= rows.read_text().count(",ok,") <= out.count(" ok") < 4000


def test_a_users_file_on_a_dask_cluster(run):
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        out, _ = run(f"sweep OWN --vary rho=0.04:0.06:4 --dask {cluster.scheduler_address} --json")
    assert [row["status"] for row in json.loads(out)["tables"]["points"]] == ["ok"] * 4
