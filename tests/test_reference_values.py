"""The shipped models against values from a separate code."""

import json
from pathlib import Path

import pytest

import chebeq
import chebeq_models
from support import assert_covers

CASES = json.loads((Path(__file__).parent / "data" / "reference_values.json").read_text())


@pytest.mark.filterwarnings("ignore::chebeq.ChebeqWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['model']}, {case['name']}")
def test_the_bar_meets_the_tolerance_and_covers_the_reference(case):
    model = getattr(chebeq_models, case["model"])
    model = model.from_calibration(case["calibration"], **case["set"]) if case["calibration"] else model(**case["set"])
    solution, slack = chebeq.solve(model, tol=case["tol"], domain=case["domain"]), 2 * case["uncertainty"]
    for at, expected in zip(case["at"], case["expected"], strict=True):
        for name, value in expected.items():
            assert_covers(solution[name], value, at, case["tol"], slack)
    for name, place in case.get("free_boundaries", {}).items():
        assert abs(solution.free_boundaries[name] - place) < solution.free_boundary_errors[name] + slack < case["tol"]
