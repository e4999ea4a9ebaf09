import matplotlib
import pytest
from hypothesis import settings

import chebeq
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk

matplotlib.use("agg")
matplotlib.rcParams["figure.max_open_warning"] = 0
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def by2004():
    return chebeq.solve(LongRunRisk(), tol=1e-10)


@pytest.fixture(scope="session")
def two_agents():
    return chebeq.solve(BrunnermeierSannikov())


@pytest.fixture(scope="session")
def i_theory():
    return chebeq.solve(ITheory(), tol=1e-10)
