"""Closed pipes, Windows streams, Greek names in other programs' files, figures and notebooks."""

import csv
import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot
from scipy.io import loadmat

import chebeq
import fragile
from chebeq._cli.main import main
from support import brownian, model_of

GREEK = """
from dataclasses import dataclass
import chebeq

@dataclass(frozen=True)
class Greek(chebeq.Model):
    ρ: float = 0.5
    σ: float = 0.3
    ϵ: float = 1.0
    states = {"µ": chebeq.State(0, 1), "y": chebeq.State(0, 1)}
    unknowns = {"θ": chebeq.Unknown()}
    calibrations = {"high": {"ϵ": 4.0}}

    def equations(self, s, u):
        motion = chebeq.Diffusion(µ=(0, [self.σ, 0]), y=(0, [0, 0.3]))
        outputs = {"ϕ": 2 * u.θ, "theta": 3 * u.θ}
        return chebeq.Equations(motion, θ=self.ϵ + motion.drift_of(u.θ) - self.ρ * u.θ, outputs=outputs)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("greek.py").write_text(GREEK, "utf-8")


def words(line):
    return [fragile.__file__ if word == "FRAGILE" else word for word in line.split()]


@pytest.fixture
def windows(monkeypatch):
    """Run a command with streams like those that Windows gives to a redirected program."""

    def run(line, encoding="cp1252"):
        streams = [io.TextIOWrapper(io.BytesIO(), encoding, newline="\r\n", write_through=True) for _ in range(2)]
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", streams[0])
            patch.setattr(sys, "stderr", streams[1])
            assert not (line() if callable(line) else main(words(line)))
            assert [sys.stdout, sys.stderr] == streams
        assert [stream.errors for stream in streams] == ["strict"] * 2
        return [stream.buffer.getvalue().decode(encoding) for stream in streams]

    return run


class Failing(io.StringIO):
    def __init__(self, number):
        super().__init__()
        self.number = number

    def write(self, text):
        raise OSError(self.number, os.strerror(self.number))


@pytest.mark.parametrize("number", [errno.EPIPE, errno.EINVAL], ids=["Unix", "Windows"])
@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("solve FRAGILE --verbose --save run.npz", 0),
        ("crosscheck FRAGILE --methods chebyshev,spline --json", 0),
        ("sweep FRAGILE --vary k=1,2 --csv", 0),
        ("sweep FRAGILE --vary k=1 --set bad=1,fault=raise", 1),
    ],
)
def test_a_closed_pipe_changes_no_file_and_no_status(line, status, number, monkeypatch):
    monkeypatch.setattr(sys, "stdout", Failing(number))
    monkeypatch.setattr(sys, "stderr", Failing(number))
    assert main(words(f"{line} --export rows.csv --plot figure.svg")) == status
    assert Path("rows.csv").read_text().count("\n") > 1
    assert "</svg>" in Path("figure.svg").read_text("utf-8")


def test_a_real_closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    line = words("sweep FRAGILE --vary k=1 --set bad=1,fault=raise --export rows.csv")
    ended = subprocess.run([sys.executable, "-m", "chebeq", *line], stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (1, "chebeq: warning: 1 of 1 points failed. Their rows say why.\n")
    assert "no data for this k" in Path("rows.csv").read_text()


def test_a_full_disk_behind_standard_output_is_a_failure(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdout", Failing(errno.ENOSPC))
    assert main(words("solve FRAGILE --save run.npz")) == 2
    assert "Cannot write to standard output" in capsys.readouterr().err
    assert chebeq.load("run.npz").outputs == ("v",)


def test_one_result_that_fails_does_not_hold_back_the_others(capsys):
    assert main(words("solve FRAGILE --at x=7 --save run.npz --plot figure.svg")) == 2
    assert "outside the solution's domain" in capsys.readouterr().err
    assert Path("run.npz").exists() and Path("figure.svg").exists()


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_goes_only_to_a_terminal(is_terminal, monkeypatch):
    import tqdm

    stream, bar = io.StringIO(), tqdm.tqdm
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(tqdm, "tqdm", lambda items, **options: bar(items, **options | {"delay": 0}))
    monkeypatch.setattr(sys, "stderr", stream)
    assert main(words("sweep FRAGILE --vary k=1,2")) == 0
    assert ("sweep:" in stream.getvalue()) == bool(stream.getvalue()) == is_terminal


@pytest.mark.parametrize("line", ["solve FRAGILE --csv", "sweep FRAGILE --vary k=1,2 --csv"])
def test_csv_has_one_carriage_return_to_a_line(line, windows):
    out, _ = windows(line)
    assert out.count("\r") == out.count("\r\n") == len(out.splitlines()) > 1


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_greek_is_spelt_out_where_a_code_page_lacks_it(encoding, windows):
    out, err = windows("solve greek.py --verbose --calibration high --set rho=0.25 --at µ=0.2,y=0.5", encoding)
    assert "?" not in out + err
    assert "At mu = 0.2" in out
    rows = [line for line in out.splitlines() if line.startswith(("theta ", "phi ", "φ "))]
    assert sorted(float(row.split()[1]) for row in rows) == pytest.approx([16, 32, 48])
    assert len({len(row) for row in rows}) == 1  # the columns still line up
    out, _ = windows("solve greek.py --at mu=0.2,y=0.5 --region mu=0.1:0.9 --outputs phi --csv", encoding)
    assert out.startswith("mu,y,output,value,error\r\n0.2,0.5,phi,")


@pytest.mark.parametrize("encoding", ["cp437", "cp1251", "ascii"])
def test_verbose_and_printouts_survive_a_code_page_without_the_times_sign(encoding, windows, i_theory):
    namespace = {}
    exec(GREEK.replace("@dataclass(frozen=True)", ""), namespace)
    out, _ = windows(lambda: print(chebeq.solve(namespace["Greek"](), verbose=True), i_theory), encoding)
    assert out.count(" x ") > 1
    assert "chi: 0.3618" in out


def test_greek_names_in_matlab_and_latex():
    assert main(words("solve greek.py --set ϵ=2 --export grid.mat")) == 0
    matlab = loadmat("grid.mat", simplify_cells=True)
    assert (matlab["parameters"], list(matlab["states"])) == ({"rho": 0.5, "sigma": 0.3, "epsilon": 2}, ["mu", "y"])
    assert {name: grid[0, 0] for name, grid in matlab["values"].items()} == pytest.approx(
        {"phi": 8, "theta": 12, "theta_2": 4}
    )
    assert main(words("sweep greek.py --vary ϵ=1,2 --outputs ϕ --export rows.tex")) == 0
    assert r"$\varepsilon$ & $\mu$ & y & $\phi$ & $\phi$\_error" in Path("rows.tex").read_text("ascii")
    assert r"$\tilde{\sigma}$$^{2}$ $A$$\Delta$" in chebeq.Table("", ["σ̃² ΑΔ"], []).to_latex()


def with_outputs(labels=None, **outputs):
    def equations(s, u):
        return chebeq.Equations(brownian(), v=s.x - u.v, outputs={name: u.v + k for name, k in outputs.items()})

    model = model_of(equations)
    type(model).labels = labels or {}
    return model


def test_an_exported_column_overwrites_no_other():
    chebeq.solve(with_outputs(v_error=1, x=2)).export("grid.csv", at={"x": [0.5]})
    [row] = csv.DictReader(Path("grid.csv").read_text().splitlines())
    expected = {"x": 0.5, "v_error": 1.5, "v_error_error": 0, "x_2": 2.5, "x_error": 0, "v": 0.5, "v_error_2": 0}
    assert {name: float(cell) for name, cell in row.items()} == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("label", [r"$\bm{x} \nosuch$", "$x^$", "$" + "{" * 500 + "$", "5 $"], ids=range(4))
def test_a_label_that_mathtext_rejects_is_shown_as_typed(label):
    figure = chebeq.solve(with_outputs({"v": label, "x": r"$\eta$"})).plot()
    figure.set_layout_engine("none")
    figure.savefig("figure.svg")
    assert (figure.axes[0].get_title(), figure.axes[0].get_xlabel()) == (label.replace("$", r"\$"), r"$\eta$")


def test_the_studies_draw_names_and_values_that_mathtext_rejects():
    odd = ["$a^$", "$b_$"]
    figures = [
        chebeq.crosscheck(with_outputs(**{odd[0]: 1}), methods=["chebyshev", "spline"]).plot(),
        chebeq.sweep(fragile.Fragile(), {"fault": odd, "k": [1]}).plot(),
        chebeq.sweep(fragile.Fragile(), {"k": [1], "fault": odd}).plot(),
    ]
    for figure in figures:
        figure.savefig("figure.svg")
        assert "a^" in Path("figure.svg").read_text("utf-8")


def test_figures_do_not_pile_up_and_the_latest_is_pyplots():
    solution, own = chebeq.solve(with_outputs()), pyplot.figure()
    first = solution.plot()
    count = len(pyplot.get_fignums())
    last = [solution.plot() for _ in range(3)][-1]
    assert (len(pyplot.get_fignums()), pyplot.gcf(), pyplot.fignum_exists(own.number)) == (count, last, True)
    first.savefig("first.png")
    assert pyplot.imread("first.png").std() > 0
    pyplot.close(own)


def test_a_notebook_shows_a_solution_and_a_figure_once_each(monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    cells = {
        "import chebeq, chebeq_models; solution = chebeq.solve(chebeq_models.ITheory(), tol=1e-4); solution": [
            "text/html"
        ],
        "solution.plot(['theta'])": ["image/png"],
        "figure = solution.plot(['theta'])": ["image/png"],
        "for name in ('theta', 'chi'): solution.plot([name])": ["image/png"] * 2,
        "from matplotlib import pyplot; assert not pyplot.get_fignums()": [],
    }
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in cells])
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, timeout=120, kernel_name="python3").execute()
    shown = [
        [sorted(out.data.keys() - {"text/plain"}) for out in cell.outputs if "data" in out] for cell in notebook.cells
    ]
    assert shown == [[[kind] for kind in kinds] for kinds in cells.values()]
