"""A sweep loses only the point at fault, resumes from its file, and leaves the process as it found it."""

import csv
import io
import json
import multiprocessing
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import chebeq
import fragile
from chebeq._cli.main import main
from chebeq._files import sweep_file, table
from chebeq._solve.quiet import quiet_numerics, without_warnings
from chebeq._study import dispatch
from fragile import Fragile

KS = [float(k) for k in range(1, 9)]
AT = {"x": 0.5}
COMMAND = ["sweep", fragile.__file__, "--vary", "k=1:8:8", "--at", "x=0.5"]


def assert_only_failed(rows, bad, reason=""):
    assert [(float(row["k"]), row["status"]) for row in rows] == [(k, "failed" if k == bad else "ok") for k in KS]
    assert [float(row["v"]) for row in rows if row["status"] == "ok"] == pytest.approx([2 * k for k in KS if k != bad])
    assert all(reason in row["reason"] for row in rows if row["status"] == "failed")


def rows_in(path):
    text = path.read_text("utf-8")
    return json.loads(text)["tables"]["points"] if path.suffix == ".json" else list(csv.DictReader(io.StringIO(text)))


@pytest.mark.parametrize(("fault", "reason"), [("raise", "RuntimeError at fragile.py, line"), ("exit", "gave up")])
@pytest.mark.parametrize("executor", [lambda: None, ThreadPoolExecutor, lambda: ProcessPoolExecutor(2)])
def test_an_exception_fails_only_its_point(fault, reason, executor):
    pool = executor()
    assert_only_failed(chebeq.sweep(Fragile(bad=3, fault=fault), {"k": KS}, executor=pool).table.rows, 3, reason)
    if pool:
        pool.shutdown()


@pytest.mark.parametrize("bad", [1, 4, 8])
def test_a_dead_worker_fails_only_its_point(bad):
    before = set(multiprocessing.active_children())
    with ProcessPoolExecutor(2) as pool:
        report = chebeq.sweep(Fragile(bad=bad), {"k": KS}, executor=pool)
    assert_only_failed(report.table.rows, bad, "worker died")
    assert set(multiprocessing.active_children()) <= before


def test_a_worker_that_dies_by_chance_fails_no_point(tmp_path):
    with ProcessPoolExecutor(2) as pool:
        model = Fragile(bad=4, fault="die once", log=str(tmp_path / "log"))
        assert_only_failed(chebeq.sweep(model, {"k": KS}, executor=pool).table.rows, None)


def test_a_pool_that_is_broken_at_submit_is_replaced():
    with ProcessPoolExecutor(2) as pool:
        assert isinstance(pool.submit(os._exit, 9).exception(), BrokenProcessPool)
        assert_only_failed(chebeq.sweep(Fragile(), {"k": KS}, executor=pool).table.rows, None)


def test_a_point_that_a_breaking_pool_forgets_runs_again(monkeypatch):
    class Forgetful(ProcessPoolExecutor):
        def submit(self, *work):
            self._broken = "A child process terminated abruptly"
            return Future()

    monkeypatch.setattr(dispatch, "_POLL_SECONDS", 0.01)
    with Forgetful(2) as pool:
        assert_only_failed(chebeq.sweep(Fragile(), {"k": KS}, executor=pool).table.rows, None)


def test_workers_that_cannot_start_blame_no_point():
    with ProcessPoolExecutor(2, initializer=os._exit, initargs=(9,)) as pool:
        report = chebeq.sweep(Fragile(), {"k": KS}, executor=pool)
    assert (report.table["status"], report.passed) == (["not run"] * 8, False)
    assert "8 of 8 points were not run. New workers die as they start" in report.notes[0]


def test_an_executor_that_closes_keeps_the_finished_points_and_exits_1(monkeypatch, capsys):
    class Closing(ThreadPoolExecutor):
        left = 3

        def submit(self, *work):
            self.left -= 1
            if self.left < 0:
                self.shutdown()
            return super().submit(*work)

    monkeypatch.setattr("chebeq._cli.commands.executor_for", lambda *_: Closing(1))
    assert main([*COMMAND, "--csv"]) == 1
    out, err = capsys.readouterr()
    assert [row["status"] for row in csv.DictReader(out.splitlines())] == ["ok"] * 3 + ["not run"] * 5
    assert "5 of 8 points were not run" in err


def test_a_model_that_cannot_be_pickled_is_bad_input():
    @dataclass(frozen=True)
    class Local(Fragile):
        pass

    with ProcessPoolExecutor(1) as pool, pytest.raises(chebeq.InputError, match="top level of a module"):
        chebeq.sweep(Local(), {"k": KS}, executor=pool)


def test_the_command_starts_a_new_pool_and_goes_on(tmp_path, capsys):
    assert main([*COMMAND, "--set", "bad=3", "--workers", "2", "--export", str(tmp_path / "rows.csv")]) == 0
    assert_only_failed(rows_in(tmp_path / "rows.csv"), 3, "worker died")
    assert "1 of 8 points failed" in capsys.readouterr().err


@pytest.fixture
def dask_options():
    """By default a cluster gives a task four workers to kill. One is quicker, and blames more innocent tasks."""
    import dask
    import distributed  # noqa: F401  # since its defaults must be in place first

    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        yield {
            "n_workers": 1,
            "threads_per_worker": 2,
            "host": "127.0.0.1",
            "dashboard_address": None,
            "silence_logs": 60,
        }


def test_a_killed_dask_worker_fails_only_its_point(dask_options):
    from distributed import Client, LocalCluster

    with LocalCluster(**dask_options) as cluster, Client(cluster) as client:
        report = chebeq.sweep(Fragile(bad=3), {"k": KS}, executor=client.get_executor())
        assert_only_failed(report.table.rows, 3, "worker died")
        report = chebeq.sweep(Fragile(bad=5, fault="raise"), {"k": KS}, executor=client.get_executor())
        assert_only_failed(report.table.rows, 5, "no data for this k")


@pytest.mark.parametrize("loss", ["its workers", "its client"])
def test_a_lost_dask_cluster_leaves_a_report(loss, dask_options, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(dispatch, "_POLL_SECONDS", 0.05)
    monkeypatch.setattr(dispatch, "_PATIENCE_SECONDS", 0.1)
    with LocalCluster(processes=False, protocol="tcp", **dask_options) as cluster, Client(cluster) as client:

        def lose(*_):
            client.close() if loss == "its client" else cluster.sync(cluster.workers[0].close)

        monkeypatch.setattr(sweep_file.SweepFile, "add", lose)
        monkeypatch.setattr(chebeq.Report, "save", lambda *_: None)
        report = chebeq.sweep(Fragile(), {"k": KS}, executor=client.get_executor(), path="unused.csv")
    assert report.table["status"] == ["ok"] + ["not run"] * 7


@pytest.mark.parametrize("name", ["rows.csv", "rows.json"])
def test_an_interrupted_sweep_resumes(name, tmp_path):
    path, log = tmp_path / name, tmp_path / "log"
    with pytest.raises(KeyboardInterrupt):
        chebeq.sweep(Fragile(bad=5, fault="interrupt"), {"k": KS}, path=path, resume=True)
    kept = rows_in(path)
    report = chebeq.sweep(Fragile(log=str(log)), {"k": np.array(KS)}, path=path, resume=True)
    assert log.read_text().split() == ["1.0", "4.0", "5.0", "6.0", "7.0", "8.0"]  # the first two are the check
    assert (len(kept), rows_in(path)[:4]) == (4, kept)
    assert_only_failed(rows_in(path), None)
    assert_only_failed(report.table.rows, None)


@pytest.mark.parametrize("name", ["rows.csv", "rows.json"])
def test_a_killed_command_resumes(name, tmp_path):
    command = [*COMMAND, "--export", str(tmp_path / name)]
    assert subprocess.run([sys.executable, "-m", "chebeq", *command, "--set", "bad=6"]).returncode == 9
    assert [float(row["k"]) for row in rows_in(tmp_path / name)] == KS[:5]
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-12])  # as a power cut might leave it
    assert main([*command, "--resume", "--workers", "2", "--set", f"log={tmp_path / 'log'}"]) == 0
    assert sorted(map(float, (tmp_path / "log").read_text().split())) == [1, *KS[3:]]
    assert_only_failed(rows_in(tmp_path / name), None)


def test_resuming_tries_failed_points_again_and_takes_new_ones(tmp_path):
    path, faults = tmp_path / "rows.csv", ["-a, b", "raise"]
    chebeq.sweep(Fragile(bad=2), {"k": [1, 2, 3], "fault": faults}, path=path)
    assert [row["status"] for row in rows_in(path)].count("failed") == 1
    report = chebeq.sweep(
        Fragile(log=str(tmp_path / "log")), {"k": [1, 2, 3, 4], "fault": faults}, path=path, resume=True
    )
    assert (tmp_path / "log").read_text().split() == ["1", "3", "2", "4", "4"]
    assert (report.passed, report.table["fault"]) == (True, faults * 4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": Fragile(scale=2.001)}, "at k = 1 it has v = 2, where this sweep finds 2.001"),
        ({"model": Fragile(bad=1, fault="raise")}, "k = 1 no longer solves"),
        ({"values": {"k": [1, 3]}}, "a point that this sweep lacks, at k = 2"),
        ({"values": {"scale": [1, 2]}}, "its columns are k, x, v"),
        ({"at": {"x": 0.7}}, "its outputs are at x = 0.5"),
        ({"path": None}, "Name it with path="),
        ({"path": "rows.tex"}, "LaTeX drops digits"),
    ],
)
def test_another_sweep_does_not_resume_from_the_file(changes, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chebeq.sweep(Fragile(), {"k": [1, 2]}, at=AT, path="rows.csv")
    before = Path("rows.csv").read_bytes()
    with pytest.raises(chebeq.InputError, match=message):
        chebeq.sweep(
            **{"model": Fragile(), "values": {"k": [1, 2, 3]}, "at": AT, "path": "rows.csv"} | changes, resume=True
        )
    assert Path("rows.csv").read_bytes() == before


def test_the_last_point_is_checked_too_but_need_not_solve_from_afar(tmp_path):
    options = {"path": tmp_path / "rows.csv", "resume": True}
    chebeq.sweep(Fragile(), {"k": [0, 1]}, **options)
    with ThreadPoolExecutor(2) as pool, pytest.raises(chebeq.InputError, match="at k = 1 it has v = 2,"):
        chebeq.sweep(Fragile(scale=3), {"k": [0, 1, 2, 3]}, executor=pool, **options)
    assert len(rows_in(options["path"])) == 2
    assert chebeq.sweep(Fragile(bad=1, fault="raise"), {"k": [0, 1, 2]}, **options).passed


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("rows.json", b"[" * 9000, "damaged"),
        ("rows.json", b'{"tables": {"points": [5]}}', "damaged"),
        ("rows.csv", b"\xff\xfe", "damaged"),
        ("rows.csv", b"k,x,v,v_error,status,reason\n1,0.5,,1e-9,ok,\n", "a number missing at k = 1"),
        ("rows.csv", b"k" * 70_000, "bytes for each point"),
    ],
    ids=["nested", "foreign", "not text", "blank", "huge"],
)
def test_a_damaged_file_is_not_resumed(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(chebeq.InputError, match=message):
        chebeq.sweep(Fragile(), {"k": [1, 2]}, path=tmp_path / name, resume=True)


@pytest.mark.parametrize("name", ["rows.csv", "rows.json", "rows.tex"])
def test_the_file_is_whole_after_each_point_and_is_not_rewritten(name, tmp_path, monkeypatch):
    path, seen, rewrites, write = tmp_path / name, [], [], table.atomic_write

    @dataclass(frozen=True)
    class Watching(Fragile):
        def check_domain(self, domain):
            if self.k > 1:
                text = path.read_text()
                is_whole = name != "rows.tex" or text.endswith("ok &  \\\\\n\\bottomrule\n\\end{tabular}\n")
                seen.append(is_whole and (text.count("ok &") if name == "rows.tex" else len(rows_in(path))))

    monkeypatch.setattr(table, "atomic_write", lambda target: rewrites.append(target) or write(target))
    chebeq.sweep(Watching(), {"k": KS}, path=path)
    assert (seen, len(rewrites)) == (list(range(1, 8)), 2)


def test_a_full_disk_leaves_whole_rows_and_a_report(tmp_path, monkeypatch):
    class Filling(io.FileIO):
        def write(self, text):
            if b'"k": 3' in text:
                super().write(text[:20])
                raise OSError(28, "No space left on device")
            return super().write(text)

    monkeypatch.setattr(io, "FileIO", Filling)
    monkeypatch.setattr(chebeq.Report, "save", lambda *_: None)
    with pytest.raises(chebeq.InputError, match="No space left") as caught:
        chebeq.sweep(Fragile(), {"k": KS}, path=tmp_path / "rows.json")
    assert [row["k"] for row in rows_in(tmp_path / "rows.json")] == [1, 2]
    assert caught.value.report.table["k"] == [1, 2, 3]


def settings():
    return list(warnings.filters), [library["num_threads"] for library in threadpool_info()], np.geterr()


@pytest.mark.parametrize("options", [{}, {"solver": "krylov"}])
def test_a_sweep_in_threads_changes_no_setting(options):
    @dataclass(frozen=True)
    class Warns(Fragile):
        def check_domain(self, domain):
            if self.k:
                warnings.warn("Mind the walls.", chebeq.ChebeqWarning, stacklevel=1)

    chebeq.solve(Fragile(), **options)  # what it imports may add filters of its own
    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        before = settings()
        assert chebeq.sweep(Warns(), {"k": range(1, 25)}, executor=pool, **options).passed
        assert settings() == before
    with pytest.warns(chebeq.ChebeqWarning, match="Mind the walls"):
        chebeq.solve(Warns(k=1))


def test_threads_that_overlap_restore_the_settings_and_mute_only_themselves():
    entered, leave = threading.Event(), threading.Event()

    def other():
        with quiet_numerics(), without_warnings(chebeq.ChebeqWarning):
            entered.set()
            leave.wait(60)
            warnings.warn("muted", chebeq.ChebeqWarning, stacklevel=1)

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before = settings()
        with quiet_numerics(), quiet_numerics(), without_warnings(chebeq.ChebeqWarning):
            inside = pool.submit(other)
            entered.wait(60)
            assert set(settings()[1]) == {1}
        try:
            with pytest.raises(chebeq.ChebeqWarning):  # the tests make it an error
                warnings.warn("heard", chebeq.ChebeqWarning, stacklevel=1)
        finally:
            leave.set()
        inside.result()
        assert settings() == before


def test_no_code_swaps_the_warning_filters():
    """The command line may, since it owns its process."""
    files = Path(chebeq.__file__).parent.rglob("*.py")
    assert [path.name for path in files if "catch_warnings(" in path.read_text("utf-8")] == ["main.py"]


def test_no_column_overwrites_another():
    @dataclass(frozen=True)
    class Clashing(Fragile):
        def equations(self, s, u):
            outputs = {"v_error": u.v + 1, "status": u.v + 2, "k": u.v + 3, "x": u.v + 4}
            return chebeq.Equations(chebeq.Diffusion(x=(0, [0.3])), v=2 * self.k - u.v, outputs=outputs)

    report = chebeq.sweep(Clashing(), {"k": [5]}, at=AT)
    [row] = report.table.rows
    expected = {"k": 5, "x": 0.5, "v": 10, "v_error": 11, "status_2": 12, "k_2": 13, "x_2": 14, "v_error_2": 0}
    assert {name: row[name] for name in expected} == pytest.approx(expected, abs=1e-9)
    assert (row["status"], len(report.plot().axes)) == ("ok", 5)
