"""Continuous-time macro-finance models by Chebyshev collocation, with error bars that hold."""

from chebeq._errors import ChebeqError, ChebeqWarning, ConvergenceError, InputError, NoSolutionError
from chebeq._model.diffusion import Diffusion
from chebeq._model.equations import Constraint, Edge, Equations
from chebeq._model.model import Model, parameter
from chebeq._model.pricing import DiscountFactor
from chebeq._model.variables import State, Unknown
from chebeq._solve.output import Output
from chebeq._solve.solution import Solution
from chebeq._solve.solve import solve
