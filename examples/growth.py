"""Deterministic neoclassical growth: a first-order equation, with consumption as an algebraic unknown."""

from dataclasses import dataclass

import numpy as np

import chebeq


@dataclass(frozen=True)
class Growth(chebeq.Model):
    alpha: float = 0.4
    gamma: float = 0.4
    rho: float = 0.05
    delta: float = 0.05

    states = {"k": chebeq.State(0, np.inf, typical=(3, 20))}

    @property
    def unknowns(self):
        """The guess is to consume half of output for ever."""
        return {
            "value": chebeq.Unknown(guess=lambda s: self.utility(s.k**self.alpha / 2) / self.rho),
            "c": chebeq.Unknown(guess=lambda s: s.k**self.alpha / 2, positive=True),
        }

    def utility(self, c):
        return c ** (1 - self.gamma) / (1 - self.gamma)

    def equations(self, s, u):
        motion = chebeq.Diffusion(k=(s.k**self.alpha - self.delta * s.k - u.c, []))
        return chebeq.Equations(
            motion,
            value=self.utility(u.c) + motion.drift_of(u.value) - self.rho * u.value,
            c=u.c**-self.gamma - u.value.d("k"),
        )

    def exact_consumption(self, k):
        """The closed form for gamma = alpha."""
        return ((self.rho + self.delta) / self.alpha - self.delta) * k


if __name__ == "__main__":
    solution = chebeq.solve(Growth())
    print(solution)
    print("c(5):", solution["c"](k=5), "exact:", Growth().exact_consumption(5))
