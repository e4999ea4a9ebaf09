"""Draw the figures in docs/images: python benchmarks/figures.py"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

import chebeq
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk

FOLDER = Path(__file__).parents[1] / "docs" / "images"


class UndeclaredKink(ITheory):
    """The same model with the cap hidden in a minimum, so that one polynomial must cross the kink."""

    def _cap(self, chi, multiplier):
        return np.minimum(self.chi_bar - chi, multiplier)


def split_against_whole():
    eta, exact = np.linspace(0.01, 0.99, 981), chebeq.solve(ITheory(), tol=1e-11)
    figure, panels = pyplot.subplots(1, 2, figsize=(8, 3.2), layout="constrained", sharey=True)
    series = [
        ("one polynomial", UndeclaredKink(), 1, (32, 48, 64, 96, 128, 192, 256)),
        ("split at the kink", ITheory(), 2, range(12, 53, 4)),
    ]
    for label, model, pieces, grids in series:
        solutions = [chebeq.solve(model, grid=n) for n in grids]
        for name, panel in zip(("theta", "chi"), panels, strict=True):
            errors = [np.abs(s[name](eta=eta) - exact[name](eta=eta)).max() for s in solutions]
            panel.semilogy(pieces * np.array(grids), errors, ".-", label=label)
            panel.set(xlabel="nodes in all", title=f"largest error in {ITheory.labels[name]}")
    panels[0].legend(frameon=False)
    return figure


if __name__ == "__main__":
    study = chebeq.converge(LongRunRisk(), outputs=["G"], domain={"mu": (-0.082, 0.118), "sigma": (0.05, 2.2)})
    print(study)
    figures = {
        "long_run_risk": chebeq.solve(LongRunRisk()).plot(["G", "pd", "equity_premium"]),
        "two_agents": chebeq.solve(BrunnermeierSannikov()).plot(),
        "i_theory": chebeq.solve(ITheory()).plot(),
        "split_domain": split_against_whole(),
        "convergence": study.plot(),
    }
    for name, figure in figures.items():
        figure.savefig(FOLDER / f"{name}.png", dpi=80)
