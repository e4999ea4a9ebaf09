"""The models that ship with chebeq. Each uses only its public API."""

from .brunnermeier_sannikov import BrunnermeierSannikov
from .brunnermeier_sannikov_log import BrunnermeierSannikovLog
from .i_theory import ITheory
from .long_run_risk import LongRunRisk

__all__ = ["BrunnermeierSannikov", "BrunnermeierSannikovLog", "ITheory", "LongRunRisk"]
