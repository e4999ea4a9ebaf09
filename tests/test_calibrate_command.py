import json
from pathlib import Path

import pytest

from chebeq._cli.main import main

OWN = f"{Path(__file__).parent / 'calibration_models.py'}:Reverting"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0, command="calibrate"):
        assert main([command, OWN, *line.split()]) == status
        return capsys.readouterr()

    return run


def test_a_fit_is_saved_for_the_other_commands(run):
    out, err = run("--free sigma,level --target std(x)=0.25,v(x=0.4)=8 --json --save-params fit.json")
    fitted = {row["parameter"]: row["value"] for row in json.loads(out)["tables"]["parameters"]}
    assert (fitted, err) == (pytest.approx({"sigma": 0.25, "level": 0.4}), "")
    out, _ = run("--params fit.json --at x=0.4 --json", command="solve")
    assert json.loads(out)["points"][0]["values"]["v"] == pytest.approx(8)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_flags_override_a_file_of_targets(run, encoding):
    text = '[targets]\r\n"std(x)" = 0.1  # σ\r\nmean(v) = 1\r\n\r\n[weights]\r\nmean(v) = 0\r\n'
    Path("targets.toml").write_bytes(text.encode(encoding))
    rows = json.loads(run("--free sigma --targets targets.toml --target std(x)=0.25 --json").out)["tables"]["targets"]
    assert [(row["weight"], row["fit"]) for row in rows] == [(1, pytest.approx(0.25)), (0, pytest.approx(6))]


def test_a_missed_target_is_said_once_and_sets_the_status(run):
    out, err = run("--free sigma=:0.22 --target std(x)=0.25", status=1)
    assert (out + err).count("sigma is at its upper limit of 0.22") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--free sigma", "Give a target"),
        ("--free sigma=0.3 --target std(x)=1", "Give a starting value with --set"),
        ("--free sigma --target std(x)", "Write name = number"),
        ("--free sigma --target std(x)=0,25", "comma"),
        ("--free sigma --target std(x)=1 --target std(x)=2", "twice"),
        ("--free sigma --targets bad.toml", "bad.toml, line 2"),
        ("--free sigma --target std(x)=1 --save-params fit.txt", ".json"),
    ],
)
def test_bad_input(run, line, message):
    Path("bad.toml").write_text("std(x) = 0.2\n[moments]\n")
    assert message in run(line, status=2).err
