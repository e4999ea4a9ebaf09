"""Draw the figures in docs/images: python benchmarks/figures.py"""

from pathlib import Path

import chebeq
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk

FOLDER = Path(__file__).parents[1] / "docs" / "images"


if __name__ == "__main__":
    study = chebeq.converge(LongRunRisk(), outputs=["G"], domain={"mu": (-0.082, 0.118), "sigma": (0.05, 2.2)})
    print(study)
    figures = {
        "long_run_risk": chebeq.solve(LongRunRisk()).plot(["G", "pd", "equity_premium"]),
        "two_agents": chebeq.solve(BrunnermeierSannikov()).plot(),
        "i_theory": chebeq.solve(ITheory()).plot(),
        "convergence": study.plot(),
    }
    for name, figure in figures.items():
        figure.savefig(FOLDER / f"{name}.png", dpi=80)
