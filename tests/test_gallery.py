"""The gallery's models, and the numbers that its page prints, against their checks."""

import json
import re

import pytest

import chebeq
from chebeq._cli.main import main
from gallery_entries import ENTRIES, PAGE

EACH = pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
PRINTED = 5e-11  # the relative rounding of the page's eleven digits


@EACH
def test_the_solver_and_the_page_agree_with_the_check(entry):
    model, page = entry.model(), PAGE.read_text("utf-8")
    check = entry.check(model)
    value, bar = entry.number(chebeq.solve(model, tol=entry.test_tol))
    assert abs(value - check) <= bar + entry.accuracy * abs(check)
    assert bar <= entry.test_tol * max(1, abs(check))

    shown, shown_bar, shown_check, _ = map(float, page[entry.place(page)].split("|"))
    assert abs(shown - check) <= shown_bar + (entry.accuracy + PRINTED) * abs(check)
    assert shown_check == pytest.approx(check, rel=entry.accuracy + PRINTED, abs=0)


@EACH
def test_the_file_runs_on_the_command_line(entry, capsys):
    file = PAGE.parents[1] / "examples" / f"{entry.name}.py"
    assert main(["solve", str(file), "--tol", "1e-4", "--json"]) == 0
    assert set(entry.shown) <= set(json.loads(capsys.readouterr().out)["points"][0]["values"])


def test_every_model_on_the_page_is_checked():
    page = PAGE.read_text("utf-8")
    assert re.findall(r"\(\.\./examples/(\w+)\.py\)", page) == [entry.name for entry in ENTRIES]
    assert f"These are {len(ENTRIES)} models" in page
