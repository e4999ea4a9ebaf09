"""Python reads ϕ, ϵ and µ in code as φ, ε and μ, but not in quotes. Users must not have to know."""

from dataclasses import dataclass

import numpy as np
import pytest

import chebeq
from support import model_of


@dataclass(frozen=True)
class Greek(chebeq.Model):
    """The unknown is the state times 1/(1 + ϵ)."""

    ϵ: float = 0.5

    states = {"µ": chebeq.State(-np.inf, np.inf, typical=(-1, 1))}
    unknowns = {"ϕ": chebeq.Unknown()}
    calibrations = {"fast": {"ϵ": 3.0}}
    featured = ("ϕ", "ϑ")

    def equations(self, s, u):
        motion = chebeq.Diffusion(µ=(-self.ϵ * s.µ, [0.3]))
        outputs = {"ϑ": u["ϕ"].d("µ") + 0 * s["µ"], "σ²": u.ϕ**2}
        return chebeq.Equations(motion, ϕ=s.µ + motion.drift_of(u.ϕ) - u.ϕ, outputs=outputs)


@pytest.fixture(scope="module")
def solution():
    return chebeq.solve(Greek(), region={"µ": (-0.9, 0.9)})


def test_a_solution_answers_to_the_names_as_typed(solution):
    assert solution["ϕ"](µ=0.3) == solution["ϕ"](**{"µ": 0.3}) == pytest.approx(0.2)
    assert solution["ϕ"].d("µ")(µ=0.3) == pytest.approx(solution["ϑ"](µ=0.3)) == pytest.approx(2 / 3)
    assert "ϕ" in solution
    assert solution.outputs[:2] == ("ϑ", "σ²")
    assert (solution.parameters["ϵ"], solution.region["µ"]) == (0.5, (-0.9, 0.9))
    assert solution.steady_state["µ"] == pytest.approx(0, abs=1e-9)
    assert solution.coefficients("ϕ").size > 1
    assert Greek.from_calibration("fast").ϵ == 3
    assert chebeq.solve(Greek(), grid={"µ": 14}, domain={"µ": (-2, 2)}).domain["µ"] == (-2, 2)


def test_the_studies_answer_to_the_names_as_typed(solution):
    law = chebeq.stationary(solution)
    assert law.std("ϕ").value == pytest.approx(0.2)
    assert law.density(**{"µ": 0}).value == pytest.approx(1 / (0.3 * np.sqrt(2 * np.pi)))
    assert chebeq.expectation(solution, "µ", 2, at={"µ": 0.5}).value == pytest.approx(0.5 / np.e)
    responses = chebeq.impulse_response(solution, "µ", [0], size=0.3, outputs=["µ", "ϕ"]).table["response"]
    assert responses == pytest.approx([0.3, 0.2])
    assert chebeq.sensitivity(solution, "ϕ", "ϵ")(µ=0.9) == pytest.approx(-0.4)


def test_an_edge_takes_the_names_as_typed():
    def equations(s, u):
        edges = [chebeq.Edge("ϵ", "lower", ϕ=u.ϕ), chebeq.Edge("ϵ", "upper", **{"ϕ": u.ϕ - 1})]
        return chebeq.Equations(chebeq.Diffusion(**{"ϵ": (0, [1])}), **{"ϕ": u.ϕ.d("ϵ", "ϵ")}, edges=edges)

    model = model_of(equations, {"ϵ": chebeq.State(0, 1)}, {"ϕ": chebeq.Unknown()})
    assert chebeq.solve(model)["ϕ"](ϵ=0.25) == pytest.approx(0.25)


def test_two_names_that_python_reads_alike_are_refused():
    with pytest.raises(chebeq.InputError, match="same unknown"):
        chebeq.solve(model_of(None, unknowns={"ϕ": chebeq.Unknown(), "φ": chebeq.Unknown()}))
