"""Draw the figures in docs/images: python benchmarks/figures.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import chebeq
from chebeq_models import BrunnermeierSannikov, ITheory, LongRunRisk

FOLDER = Path(__file__).parents[1] / "docs" / "images"


def crisis() -> Figure:
    """The crisis region and its risk, with the density and the log-linear solution along the mean of sigma."""
    model = BrunnermeierSannikov.from_calibration("crisis")
    solution, linear = (chebeq.solve(model, method=method, tol=1e-6) for method in ("chebyshev", "loglinear"))
    law, curve = chebeq.stationary(solution), solution.free_boundaries["psi"]
    eta, sigma = np.linspace(0.02, 0.7, 300), np.linspace(*solution.region["sigma"], 60)
    edge, at = curve(sigma=model.sigma_bar), {"eta": eta, "sigma": model.sigma_bar}
    print("curve at sigma_bar", edge, curve.error(sigma=model.sigma_bar), "steady state", linear.steady_state)
    print("mean of eta", law.mean("eta"), "mean of sigma_q_k", law.mean("sigma_q_k"))
    for name in ("psi", "q", "sigma_q_k", "r"):
        print(name, "at eta = 0.15:", *(own[name](eta=0.15, sigma=model.sigma_bar) for own in (solution, linear)))

    figure = Figure(figsize=(13, 3.2), layout="constrained")
    risk_map, risk, price, density = figure.subplots(1, 4)
    figure.colorbar(risk_map.contourf(eta, sigma, solution["sigma_q_k"](eta=eta, sigma=sigma[:, None]), 12))
    risk_map.plot(curve(sigma=sigma), sigma, color="crimson")
    risk_map.set(title=r"endogenous risk $\sigma^{q,k}$, and the edge of crises", xlabel=r"$\eta$", ylabel=r"$\sigma$")
    for panel, name in ((risk, "sigma_q_k"), (price, "q")):
        panel.plot(eta, solution[name](**at), label="global")
        panel.plot(eta, linear[name](**at), "--", label="log-linear")
        panel.set_title(model.labels[name] + r" at $\bar\sigma$")
    density.plot(eta, law.density(eta=eta).value)
    density.set_title(r"density of $\eta$")
    for panel in (risk, price, density):
        panel.axvspan(eta[0], edge, color="crimson", alpha=0.08, label="crisis")
        panel.set(xlabel=r"$\eta$", xlim=eta[[0, -1]])
    price.legend(frameon=False)
    return figure


if __name__ == "__main__":
    study = chebeq.converge(LongRunRisk(), outputs=["G"], domain={"mu": (-0.082, 0.118), "sigma": (0.05, 2.2)})
    print(study)
    figures = {
        "long_run_risk": chebeq.solve(LongRunRisk()).plot(["G", "pd", "equity_premium"]),
        "two_agents": chebeq.solve(BrunnermeierSannikov()).plot(),
        "crisis": crisis(),
        "i_theory": chebeq.solve(ITheory()).plot(),
        "elasticities": chebeq.shock_elasticities(chebeq.solve(LongRunRisk()), "pd", range(41)).plot(),
        "convergence": study.plot(),
    }
    for name, figure in figures.items():
        figure.savefig(FOLDER / f"{name}.png", dpi=80)
