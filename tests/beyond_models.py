"""Models with chains, jumps, scalars and tables, each with its closed form."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import chebeq
from chebeq import Chain, Constraint, Diffusion, Edge, Equations, Jump, Scalar, State, Unknown

LINE = State(-np.inf, np.inf, typical=(-1, 1))


def covers(pair, right, sharp, give=1e-13):
    value, error = pair
    assert np.all(np.abs(value - np.asarray(right)) <= error + give), (value, error, right)
    assert np.all(error <= sharp), error


def at(output, **states):
    return output(**states), output.error(**states)


@dataclass(frozen=True)
class Shifting(chebeq.Model):
    """x reverts to a level that switches, and drops at times. The value of the flow x is affine in each regime."""

    rho: float = 0.1
    high: float = 0.4
    drop: float = 0.0
    rates: tuple = ((-0.5, 0.3, 0.2), (0.1, -0.1, 0.0), (0.0, 0.6, -0.6))

    @property
    def states(self):
        return {"x": LINE, "level": Chain([-0.3, 0.1, self.high])}

    unknowns = {"v": Unknown()}

    def equations(self, s, u):
        drop = [Jump(0.4, x=s.x - self.drop)] * bool(self.drop)
        motion = Diffusion(*drop, x=(0.7 * (s.level - s.x), [0.2]), level=self.rates)
        discount = chebeq.DiscountFactor(motion, rate=0.03 + 0.05 * s.level, prices_of_risk=[0])
        outputs = {"gain": u.v.at(level=self.high) - u.v, "rate": 0.03 + 0.05 * s.level}
        return Equations(motion, v=s.x + motion.drift_of(u.v) - self.rho * u.v, outputs=outputs, discount=discount)

    @property
    def levels(self):
        return np.array([-0.3, 0.1, self.high])

    @property
    def shares(self):
        return expm(1000 * np.array(self.rates))[0]

    def value(self, x):
        slope = 1 / (self.rho + 0.7)
        flows = slope * (0.7 * self.levels - 0.4 * self.drop)
        return slope * x + np.linalg.solve(self.rho * np.eye(3) - np.array(self.rates), flows)


@dataclass(frozen=True)
class Saver(chebeq.Model):
    """The borrowing limit binds only at the low income."""

    states = {"a": State(0, np.inf, typical=(0, 10)), "y": Chain([0.4, 1.2])}
    unknowns = {"v": Unknown(guess=lambda s: np.log(s.y + 0.02 * s.a) / 0.05)}

    def equations(self, s, u):
        c = 1 / u.v.d("a")
        saving = s.y + 0.02 * s.a - c
        motion = Diffusion(a=(saving, []), y=[[-0.5, 0.5], [0.1, -0.1]])
        outputs = {"c": c, "saving": saving, "gain": motion.drift_of(np.sin(s.a) * s.y)}
        return Equations(motion, v=np.log(c) + motion.drift_of(u.v) - 0.05 * u.v, outputs=outputs)


@dataclass(frozen=True)
class Telegraph(chebeq.Model):
    """x heads for 0 or 1, whichever the chain says. Its stationary law is beta."""

    states = {"x": State(0, 1), "goal": Chain([0, 1])}
    unknowns = {"v": Unknown()}

    def equations(self, s, u):
        motion = Diffusion(x=(s.goal - s.x, []), goal=[[-2.0, 2.0], [3.0, -3.0]])
        return Equations(motion, v=s.x + motion.drift_of(u.v) - u.v)


@dataclass(frozen=True)
class ShotNoise(chebeq.Model):
    """x decays, and jumps up. Nothing diffuses."""

    states = {"x": State(0, np.inf, typical=(0, 3))}
    unknowns = {"v": Unknown()}

    def equations(self, s, u):
        motion = Diffusion(Jump(2.0, x=s.x + 0.5), x=(-s.x, []))
        return Equations(motion, v=s.x**2 + motion.drift_of(u.v) - u.v)


@dataclass(frozen=True)
class CrashingMerton(chebeq.Model):
    """Wealth with a fixed risky share, which a crash cuts. The value is a power."""

    states = {"w": State(0, np.inf, typical=(0.5, 2))}
    unknowns = {"v": Unknown(guess=lambda s: -300 / s.w)}

    def equations(self, s, u):
        c = u.v.d("w") ** -0.5
        motion = Diffusion(Jump(0.1, w=0.8 * s.w), w=(0.06 * s.w - c, [0.1 * s.w]))
        return Equations(motion, v=-1 / c + motion.drift_of(u.v) - 0.04 * u.v, outputs={"c": c})

    propensity = (0.04 + 0.06 - 0.1**2 - 0.1 * (1 / 0.8 - 1)) / 2


@dataclass(frozen=True)
class MenuCost(chebeq.Model):
    """A price gap is reset to a chosen point at a fixed cost. With no drift, the band has a closed form."""

    cost: float = 0.01
    rho: float = 0.05
    drift: float = 0.0

    states = {"x": State(-1, 1)}
    unknowns = {"v": Unknown(guess=lambda s: -(s.x**2)), "reset": Scalar(guess=0.02)}

    def equations(self, s, u):
        motion = Diffusion(x=(self.drift, [0.2]))
        waiting = self.rho * u.v + s.x**2 - motion.drift_of(u.v)
        adjusting = u.v - u.v.at(x=u.reset) + self.cost
        return Equations(motion, v=Constraint(adjusting, waiting), reset=u.v.d("x").at(x=u.reset))


@dataclass(frozen=True)
class Average(chebeq.Model):
    """The long-run average cost of steering x at a quadratic cost, which is σ²."""

    sigma: float = 0.3

    states = {"x": LINE}
    unknowns = {"h": Unknown(guess=lambda s: s.x**2 / 2), "cost": Scalar()}

    def equations(self, s, u):
        push = -u.h.d("x") / 2
        motion = Diffusion(x=(push, [self.sigma]))
        return Equations(motion, h=s.x**2 + push**2 + motion.drift_of(u.h) - u.cost, cost=u.h.at(x=0))


@dataclass(frozen=True)
class ParCoupon(chebeq.Model):
    """The coupon at which a perpetual bond, lost when x hits 0, sells at par at x = 1."""

    sigma: float = 0.3

    states = {"x": State(0, np.inf, typical=(0, 2))}
    unknowns = {"d": Unknown(guess=1.0), "coupon": Scalar(guess=0.05, positive=True)}

    def equations(self, s, u):
        motion = Diffusion(x=(0, [self.sigma]))
        pricing = u.coupon + motion.drift_of(u.d) - 0.05 * u.d
        return Equations(motion, d=pricing, coupon=u.d.at(x=1) - 1, edges=Edge("x", "lower", d=u.d))

    @property
    def coupon(self):
        return 0.05 / -np.expm1(-(0.1**0.5) / self.sigma)


@dataclass(frozen=True)
class TwoFactors(chebeq.Model):
    """Two states that jump together, so that strips stay exponential."""

    states = {"g": State(-np.inf, np.inf, typical=(-0.06, 0.06)), "z": State(-np.inf, np.inf, typical=(-0.05, 0.05))}
    unknowns = {"p": Unknown(guess=20.0, positive=True)}

    def equations(self, s, u):
        motion = Diffusion(Jump(0.1, g=s.g - 0.02, z=s.z + 0.01), g=(-0.4 * s.g, [0.02, 0]), z=(-0.8 * s.z, [0, 0.02]))
        return Equations(motion, p=1 + (s.g + s.z - 0.06) * u.p + motion.drift_of(u.p))

    def price(self, g, z):
        def rates(t, y):
            b, c = -np.expm1(-0.4 * t) / 0.4, -np.expm1(-0.8 * t) / 0.8
            return 0.02**2 * (b * b + c * c) / 2 - 0.06 + 0.1 * np.expm1(0.01 * c - 0.02 * b), np.exp(
                y[0] + b * g + c * z
            )

        return solve_ivp(rates, (0, 800), [0, 0], "DOP853", rtol=1e-13, atol=1e-15).y[1, -1]
