"""Continuous-time macro-finance models by Chebyshev collocation, with error bars that hold."""

import importlib as _importlib
import typing as _typing

from chebeq._api import solve
from chebeq._errors import ChebeqError, ChebeqWarning, ConvergenceError, InputError, NoSolutionError
from chebeq._files.table import Table
from chebeq._model.diffusion import Diffusion
from chebeq._model.equations import Constraint, Edge, Equations
from chebeq._model.jumps import Jump
from chebeq._model.model import Model, parameter
from chebeq._model.pricing import DiscountFactor
from chebeq._model.tables import tabulated
from chebeq._model.variables import Chain, Scalar, State, Unknown
from chebeq._solution import Solution, load
from chebeq._solve.output import Output

if _typing.TYPE_CHECKING:
    from chebeq._study.calibrate import calibrate
    from chebeq._study.calibration import Calibration
    from chebeq._study.converge import converge
    from chebeq._study.crosscheck import crosscheck
    from chebeq._study.elasticities import shock_elasticities
    from chebeq._study.expectations import expectation, impulse_response, yields
    from chebeq._study.loglinear import compare_loglinear
    from chebeq._study.report import Bounded, Report
    from chebeq._study.sensitivity import sensitivity
    from chebeq._study.simulation import simulate
    from chebeq._study.stationary import Distribution, stationary
    from chebeq._study.sweep import sweep

__all__ = [
    "Bounded", "Calibration", "Chain", "ChebeqError", "ChebeqWarning", "Constraint", "ConvergenceError", "Diffusion",
    "DiscountFactor", "Distribution", "Edge", "Equations", "InputError", "Jump", "Model", "NoSolutionError", "Output",
    "Report", "Scalar", "Solution", "State", "Table", "Unknown", "calibrate", "compare_loglinear", "converge",
    "crosscheck", "expectation", "impulse_response", "load", "parameter", "sensitivity", "shock_elasticities",
    "simulate", "solve", "stationary", "sweep", "tabulated", "yields",
]  # fmt: skip

# The studies load when they are first used, which keeps `import chebeq` quick.
_STUDIES = {
    "Bounded": "report", "Calibration": "calibration", "Distribution": "stationary", "Report": "report",
    "calibrate": "calibrate", "compare_loglinear": "loglinear", "converge": "converge", "crosscheck": "crosscheck",
    "expectation": "expectations", "impulse_response": "expectations", "sensitivity": "sensitivity",
    "shock_elasticities": "elasticities", "simulate": "simulation", "stationary": "stationary", "sweep": "sweep",
    "yields": "expectations",
}  # fmt: skip

if not _typing.TYPE_CHECKING:  # a type checker would take any misspelt name for one of these

    def __getattr__(name: str) -> object:
        if name not in _STUDIES:
            raise AttributeError(f"module 'chebeq' has no attribute {name!r}")
        return getattr(_importlib.import_module(f"chebeq._study.{_STUDIES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
