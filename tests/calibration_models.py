"""Models whose stationary moments have closed forms, or that economists calibrate."""

from dataclasses import dataclass

import numpy as np

import chebeq
from chebeq import Chain, Constraint, Diffusion, Edge, Equations, State, Unknown, parameter


@dataclass(frozen=True)
class Reverting(chebeq.Model):
    """x is normal, and v is the present value of x."""

    kappa: float = parameter(0.5, above=0)
    level: float = 0.3
    sigma: float = parameter(0.2, at_least=0, at_most=1)
    rho: float = parameter(0.05, above=0)
    barrier: float = 0.4

    states = {"x": State(-np.inf, np.inf, typical=(-0.5, 1))}
    unknowns = {"v": Unknown()}

    def equations(self, s, u):
        motion = Diffusion(x=(self.kappa * (self.level - s.x), [self.sigma]))
        outputs = {"square": s.x**2, "above": np.where(s.x > self.barrier, 1.0, 0.0), "rate": self.rho + 0 * s.x}
        return Equations(motion, v=s.x + motion.drift_of(u.v) - self.rho * u.v, outputs=outputs)

    @property
    def spread(self):
        return self.sigma / np.sqrt(2 * self.kappa)

    def value(self, x):
        return self.level / self.rho + (x - self.level) / (self.rho + self.kappa)


@dataclass(frozen=True)
class Steered(chebeq.Model):
    """A quadratic cost of x and of steering it. The motion holds the unknown, and x is normal."""

    cost: float = parameter(2.0, above=0)
    sigma: float = parameter(0.3, above=0)

    states = {"x": State(-np.inf, np.inf, typical=(-1, 1))}
    unknowns = {"v": Unknown(guess=lambda s: s.x**2)}

    def equations(self, s, u):
        push = -u.v.d("x") / (2 * self.cost)
        motion = Diffusion(x=(push, [self.sigma]))
        return Equations(motion, v=s.x**2 + self.cost * push**2 + motion.drift_of(u.v) - 0.1 * u.v)

    @property
    def spread(self):
        return self.sigma / np.sqrt(np.sqrt(0.01 + 4 / self.cost) - 0.1)


@dataclass(frozen=True)
class Pair(chebeq.Model):
    """Two normal states, of which the first pulls the second."""

    pull: float = 0.3
    kappa: float = parameter(0.8, above=0)
    sigma: float = parameter(0.2, above=0)

    states = {"x": State(-np.inf, np.inf, typical=(-0.5, 0.5)), "y": State(-np.inf, np.inf, typical=(-0.4, 0.4))}
    unknowns = {"v": Unknown()}

    def equations(self, s, u):
        motion = Diffusion(x=(-0.5 * s.x, [self.sigma, 0]), y=(self.pull * s.x - self.kappa * s.y, [0, 0.15]))
        outputs = {"up": np.where(s.x + s.y > 0.1, 1.0, 0.0)}
        return Equations(motion, v=s.y + motion.drift_of(u.v) - 0.1 * u.v, outputs=outputs)

    @property
    def exact(self):
        xx = self.sigma**2
        xy = self.pull * xx / (0.5 + self.kappa)
        yy = (0.15**2 + 2 * self.pull * xy) / (2 * self.kappa)
        on_y = 1 / (0.1 + self.kappa)
        on_x = self.pull * on_y / 0.6
        v = on_x**2 * xx + 2 * on_x * on_y * xy + on_y**2 * yy
        return {"std(x)": self.sigma, "corr(x, y)": xy / np.sqrt(xx * yy), "std(v)": np.sqrt(v)}


@dataclass(frozen=True)
class Payout(chebeq.Model):
    """Cash reflects at zero, where it costs `cost` a unit, and is paid out at a free edge."""

    mu: float = 0.1
    sigma: float = parameter(0.3, above=0)
    cost: float = parameter(1.5, above=1)

    states = {"w": State(0, np.inf, typical=(0, 1))}
    unknowns = {"p": Unknown(guess=lambda s: 1 + s.w)}

    def equations(self, s, u):
        motion = Diffusion(w=(self.mu, [self.sigma]))
        refill = Edge("w", "lower", p=u.p.d("w") - self.cost)
        pay_out = Edge("w", "upper", p=u.p.d("w") - 1, free=u.p.d("w", "w"), guess=0.7)
        return Equations(motion, p=motion.drift_of(u.p) - 0.05 * u.p, edges=[refill, pay_out])

    @property
    def barrier(self):
        up, down = (-self.mu + np.array([1, -1]) * np.sqrt(self.mu**2 + 0.1 * self.sigma**2)) / self.sigma**2
        b = 1.0
        for _ in range(30):  # Newton's method, which takes complex parameters too
            terms = np.exp(-np.array([down, up]) * b) * [up, -down] / (up - down)
            b += (terms.sum() - self.cost) / (terms @ [down, up])
        return b

    @property
    def mean(self):
        power = 2 * self.mu / self.sigma**2
        return self.barrier / (1 - np.exp(-power * self.barrier)) - 1 / power


@dataclass(frozen=True)
class Switched(chebeq.Model):
    """The drift jumps at a threshold, so that the law is a pair of exponentials."""

    threshold: float = 0.2
    down: float = parameter(0.3, above=0)

    states = {"x": State(-np.inf, np.inf, typical=(-1, 1))}
    unknowns = {"v": Unknown()}

    def equations(self, s, u):
        motion = Diffusion(x=(np.where(s.x > self.threshold, -self.down, 0.5), [0.3]))
        return Equations(motion, v=s.x + motion.drift_of(u.v) - u.v)

    @property
    def mean(self):
        return self.threshold + 0.045 / self.down - 0.045 / 0.5


@dataclass(frozen=True)
class Geometric(chebeq.Model):
    """The law of x is inverse gamma, with a power tail."""

    kappa: float = 0.5
    sigma: float = 0.4

    states = {"x": State(0, np.inf, typical=(0.3, 3))}
    unknowns = {"v": Unknown()}

    def equations(self, s, u):
        motion = Diffusion(x=(self.kappa * (1 - s.x), [self.sigma * s.x]))
        return Equations(motion, v=s.x + motion.drift_of(u.v) - u.v)

    @property
    def spread(self):
        return self.sigma / np.sqrt(2 * self.kappa - self.sigma**2)


@dataclass(frozen=True)
class Put(chebeq.Model):
    """The perpetual American put with a strike of one."""

    r: float = parameter(0.05, above=0)
    sigma: float = parameter(0.3, above=0)

    states = {"x": State(0, np.inf, typical=(0.2, 2))}
    unknowns = {"v": Unknown(guess=lambda s: 1 / (1 + s.x))}

    def equations(self, s, u):
        motion = Diffusion(x=(self.r * s.x, [self.sigma * s.x]))
        return Equations(motion, v=Constraint(u.v - (1 - s.x), self.r * u.v - motion.drift_of(u.v), name="exercise"))

    @property
    def boundary(self):
        return 2 * self.r / (2 * self.r + self.sigma**2)

    def value(self, x):
        return (1 - self.boundary) * (x / self.boundary) ** (-2 * self.r / self.sigma**2)


@dataclass(frozen=True)
class Huggett(chebeq.Model):
    """Households with two incomes save in a bond, and may borrow up to a limit."""

    r: float = parameter(0.02, "interest rate", below=0.05)
    limit: float = parameter(1.0, "borrowing limit", above=0)

    @property
    def states(self):
        return {"a": State(-self.limit, np.inf, typical=(-self.limit, 4)), "y": Chain([0.5, 1.5])}

    unknowns = {"v": Unknown(guess=lambda s: -1 / (s.y + 0.02 * s.a) / 0.05)}

    def equations(self, s, u):
        c = u.v.d("a") ** -0.5
        motion = Diffusion(a=(s.y + self.r * s.a - c, []), y=[[-1.0, 1.0], [1.0, -1.0]])
        return Equations(motion, v=-1 / c + motion.drift_of(u.v) - 0.05 * u.v, outputs={"c": c})
