"""Saving, loading, exporting, and reading parameters."""

import csv
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

import chebeq
from chebeq._files.parameter_file import read_parameters
from chebeq_models import ITheory, LongRunRisk
from dividend import Dividend
from leland import Leland
from support import spread_over

DATA = Path(__file__).parent / "data"


def assert_same(copy, original):
    at = spread_over(
        {name: (low + (high - low) / 50, high - (high - low) / 50) for name, (low, high) in original.domain.items()}, 4
    )
    for name in original:
        np.testing.assert_array_equal(copy[name](**at), original[name](**at))
        np.testing.assert_array_equal(copy[name].error(**at), original[name].error(**at))
    assert repr(copy) == repr(original)
    for fact in ("parameters", "tol", "method", "free_boundaries", "free_boundary_errors"):
        assert getattr(copy, fact) == getattr(original, fact)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (LongRunRisk(), {"tol": 1e-6}),
        (LongRunRisk(), {"method": "loglinear"}),
        (ITheory(), {}),
        (ITheory(), {"method": "fd", "grid": 101}),
        (Leland(), {"method": "spline"}),
        (Dividend(), {"method": "fem", "grid": 12}),
    ],
)
def test_saving_and_pickling_lose_nothing(model, options, tmp_path):
    solution = chebeq.solve(model, **options)
    solution.save(tmp_path / "run")
    assert_same(chebeq.load(tmp_path / "run"), solution)
    assert_same(pickle.loads(pickle.dumps(solution)), solution)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_file_opens_without_the_model_and_holds_no_pickle(tmp_path):
    solution = chebeq.solve(Dividend())
    solution.save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz", allow_pickle=False) as arrays:
        assert {arrays[name].dtype.kind for name in arrays} == {"u", "f"}
    script = "import chebeq; print(chebeq.load('run.npz')['volatility'](g=0.01))"
    assert float(subprocess.check_output([sys.executable, "-I", "-c", script], cwd=tmp_path)) == solution["volatility"](
        g=0.01
    )


def test_a_loaded_solution_is_a_warm_start(i_theory, tmp_path, capsys):
    i_theory.save(tmp_path / "run.npz")
    warm = chebeq.solve(ITheory(rho=0.031), start=chebeq.load(tmp_path / "run.npz"), verbose=True)
    assert "box" not in capsys.readouterr().out  # no series of grids was needed
    assert warm["theta"](eta=0.3) == pytest.approx(chebeq.solve(ITheory(rho=0.031))["theta"](eta=0.3), abs=1e-10)


def test_the_reason_for_a_missing_claim_is_saved(tmp_path):
    chebeq.solve(LongRunRisk(mu_d=0.09), tol=1e-4).save(tmp_path / "run.npz")
    with pytest.raises(chebeq.NoSolutionError, match="no finite price"):
        chebeq.load(tmp_path / "run.npz")["pd"]


@pytest.mark.parametrize(
    "case", json.loads((DATA / "version_1_values.json").read_text()), ids=lambda case: case["file"]
)
def test_version_1_files_still_open(case):
    solution = chebeq.load(DATA / case["file"])
    assert (solution.parameters, solution.free_boundaries) == (case["parameters"], case["free_boundaries"])
    assert list(solution) == list(case["values"])
    for name, value in case["values"].items():
        assert solution[name](**case["at"]) == pytest.approx(value, rel=1e-10, abs=1e-12)
        assert solution[name].error(**case["at"]) == pytest.approx(case["errors"][name], rel=0.01, abs=1e-11)


def test_foreign_newer_and_missing_files(tmp_path):
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    (tmp_path / "text.npz").write_text("gamma = 10")
    header = json.dumps({"format": "chebeq solution", "version": 3}).encode()
    np.savez(tmp_path / "newer.npz", header=np.frombuffer(header, np.uint8))
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], dtype=object))
    messages = {
        "other": "not a chebeq solution",
        "text": "not a chebeq solution",
        "newer": "version 3.*Upgrade",
        "pickled": "damaged",
        "absent": "Cannot open",
    }
    for name, message in messages.items():
        with pytest.raises(chebeq.InputError, match=message):
            chebeq.load(tmp_path / f"{name}.npz")


@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_damage_is_an_error_or_harmless(tmp_path_factory, place, cut):
    whole, path = (
        bytearray((DATA / "version_1_piecewise.npz").read_bytes()),
        tmp_path_factory.mktemp("damage") / "run.npz",
    )
    index = int(place * len(whole))
    whole[index] ^= 0x55
    path.write_bytes(whole[:index] if cut else whole)
    try:
        opened = chebeq.load(path)
    except chebeq.InputError as error:
        assert "damaged" in str(error) or "not a chebeq solution" in str(error)
    else:
        assert opened["chi"](eta=0.2) == chebeq.load(DATA / "version_1_piecewise.npz")["chi"](eta=0.2)


def test_a_failed_write_leaves_the_old_file(i_theory, tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "run.npz").write_text("old")
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(chebeq.InputError, match="No space left"):
        i_theory.save(tmp_path / "run.npz")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("run.npz", "old")]


def test_exports(by2004, tmp_path):
    at = {"mu": [0.0, 0.018, 0.03], "sigma": [1.0, 1.5]}
    by2004.export(tmp_path / "grid.csv", outputs=["G", "r"], at=at)
    rows = list(csv.DictReader((tmp_path / "grid.csv").read_text().splitlines()))
    assert list(rows[0]) == ["mu", "sigma", "G", "G_error", "r", "r_error"]
    assert [float(rows[2][column]) for column in ("mu", "sigma", "G")] == pytest.approx(
        [0.018, 1, 45.60230104735], rel=1e-11
    )
    by2004.export(tmp_path / "grid.mat", at=at)
    matlab = loadmat(tmp_path / "grid.mat", simplify_cells=True)
    assert matlab["values"]["pd"].shape == matlab["errors"]["pd"].shape == matlab["states"]["mu"].shape == (3, 2)
    assert matlab["values"]["pd"][1, 0] == pytest.approx(26.85092158262, rel=1e-10)
    assert matlab["parameters"] == by2004.parameters
    with pytest.raises(chebeq.InputError, match=r"\.csv, \.mat"):
        by2004.export(tmp_path / "grid.xls")


def test_text_stays_text():
    table = chebeq.Table("<b>", ["=name", "50%_x"], [["=1+1", -1.5e-7], ['a,"b"\nc', None], [r"\input{x} & $y", 2]])
    assert list(csv.reader(io.StringIO(table.to_csv())))[:3] == [
        ["'=name", "50%_x"],
        ["'=1+1", "-1.5e-07"],
        ['a,"b"\nc', ""],
    ]
    for escaped in (r"50\%\_x", r"\textbackslash{}input\{x\} \& \$y", r"$-1.5 \times 10^{-7}$"):
        assert escaped in table.to_latex()
    assert "<b>" not in table._repr_html_()


TOML = '# Aversión al riesgo\ngamma = 10\nvariance = "sqrt"\n'
JSON = '{\n"gamma": 10,\n"variance": "sqrt"\n}\n'


def parameters_from(content, folder):
    (folder / "p.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_parameters(LongRunRisk, str(folder / "p.txt"))


@pytest.mark.parametrize(
    "text", [TOML, JSON, TOML.upper(), "[parameters]\n" + TOML, "gamma = 10.;\nvariance = sqrt # why"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_parameters_as_people_save_them(text, encoding, newline, tmp_path):
    assert parameters_from(text.replace("\n", newline).encode(encoding), tmp_path) == {
        "gamma": 10.0,
        "variance": "sqrt",
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("rho = 0.02\ngamma = 7,5", "line 2: 7,5 .* decimal comma"),
        ('gamma = "7,5"', "decimal comma"),
        ('{"rho": 0.02,\n"gamma": 7,5}', "line 2: 7,5 .* decimal comma"),
        ("gamma = 5\nGamma = 6", "sets gamma twice"),
        ("gamma = 5\ngamma = 6", "sets gamma twice"),
        ('{"gamma": 5, "gamma": 6}', "sets gamma twice"),
        ("gama = 5", "Did you mean 'gamma'"),
        ("gamma 5", "line 1: cannot read"),
        ("rho = 2%", "not a number"),
        ("", "sets no parameters"),
        ('variance = "sqrté"'.encode("cp1252"), "Save it as UTF-8"),
    ],
)
def test_ambiguous_parameters_name_the_cause(content, message, tmp_path):
    with pytest.raises(chebeq.InputError, match=message):
        parameters_from(content, tmp_path)
