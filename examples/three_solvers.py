"""Three ways to solve the upwind scheme of Gomez's long-run risk note, and its warning about explicit steps.

The note says that the steps G ← G + Δt F(G) are unreliable for θ < 0. They are: its F carries a factor θ, so for
θ < 0 they run time the wrong way, and diverge however short they are. With Δt's sign changed, they converge.
"""

import time
from dataclasses import dataclass

import numpy as np

import chebeq
from chebeq_models import LongRunRisk

BOX = {"mu": (-0.082, 0.118), "sigma": (0.05, 2.2)}


@dataclass(frozen=True)
class AsInTheNote(LongRunRisk):
    """The equation for G itself, with the note's factor θ."""

    unknowns = {"G": chebeq.Unknown(guess=45.0)}
    featured = moments = ("G",)

    def equations(self, s, u):
        theta = (1 - self.gamma) / (1 - 1 / self.psi)
        motion = chebeq.Diffusion(
            mu=(self.kappa_mu * (self.mu_bar - s.mu), [self.nu_mu * np.sqrt(s.sigma), 0]),
            sigma=(self.kappa_sigma * (1 - s.sigma), [0, self.nu_sigma]),
        )
        risk = motion.loadings_of(u.G) / u.G
        growth = (1 - self.gamma) * (s.mu - self.gamma * self.nu_d**2 * s.sigma / 2)
        own = 1 / u.G - self.rho + motion.drift_of(u.G) / u.G + (theta - 1) * (risk @ risk) / 2
        return chebeq.Equations(motion, G=theta * own + growth)


def attempt(model, **options):
    began = time.perf_counter()
    try:
        outcome = chebeq.solve(model, method="fd", grid=16, domain=BOX, **options)["G"](mu=0.018, sigma=1), ""
    except chebeq.ConvergenceError as error:
        outcome = None, str(error).partition(": ")[2]
    return outcome[0], time.perf_counter() - began, outcome[1]


def compare():
    negative, positive = AsInTheNote(), AsInTheNote(gamma=0.5, rho=0.03)  # θ = −19.5 and θ = 1.5
    rows = [
        ("θ < 0", "Newton, continued from θ = 1", *attempt(negative, solver="continuation")),
        ("θ < 0", "method of lines", *attempt(negative, solver="lines")),
        ("θ < 0", "explicit, Δt = 0.25", *attempt(negative, solver="explicit", time_step=0.25)),
        ("θ < 0", "explicit, Δt = 0.0025", *attempt(negative, solver="explicit", time_step=0.0025)),
        ("θ < 0", "explicit, Δt = −0.25", *attempt(negative, solver="explicit", time_step=-0.25)),
        ("θ > 0", "Newton", *attempt(positive, solver="newton")),
        ("θ > 0", "explicit, Δt = 2.5", *attempt(positive, solver="explicit", time_step=2.5)),
        ("θ > 0", "explicit, Δt = 25", *attempt(positive, solver="explicit", time_step=25)),
    ]
    return chebeq.Table("G at the mean, on 16 × 16 nodes", ("case", "solver", "G", "seconds", "failure"), rows, 10)


if __name__ == "__main__":
    print(compare())
