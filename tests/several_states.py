"""Models with several states, as their papers would write them, each with its exact solution."""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import quad_vec
from scipy.special import ndtr

from chebeq import Constraint, Diffusion, Edge, Equations, State, Unknown
from support import model_of

LINE = State(-np.inf, np.inf, typical=(-1, 1))


def case(equations, states, exact, unknown=None, **more):
    return SimpleNamespace(model=model_of(equations, states, {"v": unknown or Unknown()}), exact=exact, **more)


def manufactured(motion_of, exact, states, discount=0.2):
    def equations(s, u):
        motion, known = motion_of(s), exact(*(s[name] for name in states))
        return Equations(motion, v=motion.drift_of(u.v - known) - discount * (u.v - known))

    return case(equations, states, exact)


def share_and_factor(s):
    w = s.x * (1 - s.x)
    return Diffusion(x=(0.2 * w * (0.6 - s.x + s.y / 5), [0.3 * w, 0]), y=(-0.5 * s.y, [0.2, 0.3]))


def power_at_an_edge():
    states = {"x": State(0, 1, typical=(0.02, 0.98)), "y": LINE}
    return manufactured(share_and_factor, lambda x, y: x**0.3 * (2 + np.sin(y)) + (1 - x) ** 0.7, states)


def logarithm_at_an_edge():
    states = {"x": State(0, 1, typical=(0.02, 0.98)), "y": LINE}
    return manufactured(share_and_factor, lambda x, y: np.log(x) * (1 + y / 4) + x * y, states)


def dividend_in_levels():
    """The price of a dividend whose growth reverts."""

    def equations(s, u):
        motion = Diffusion(d=(s.g * s.d, [0.15 * s.d, 0]), g=(0.4 * (0.02 - s.g), [0, 0.02]))
        return Equations(motion, v=s.d - 0.07 * u.v + motion.drift_of(u.v))

    def exact(d, g):
        def strip(t):
            duration = -np.expm1(-0.4 * t) / 0.4
            risk = (0.02 / 0.4) ** 2 / 2 * (t - duration - 0.2 * duration**2)
            return np.exp(-0.05 * t + (g - 0.02) * duration + risk)

        return d * quad_vec(strip, 0, 900, epsabs=0, epsrel=1e-14)[0]

    states = {"d": State(0, np.inf, typical=(0.5, 2)), "g": State(-np.inf, np.inf, typical=(-0.03, 0.07))}
    return case(equations, states, exact)


def price_times_quantity():
    def equations(s, u):
        motion = Diffusion(p=(0.01 * s.p, [0.2 * s.p, 0]), q=(0.02 * s.q, [-0.05 * s.q, 0.1 * s.q]))
        return Equations(motion, v=s.p * s.q - 0.08 * u.v + motion.drift_of(u.v))

    states = dict.fromkeys("pq", State(0, np.inf, typical=(0.5, 2)))
    return case(equations, states, lambda p, q: p * q / (0.08 - 0.03 + 0.01))


def investor_with_a_moving_rate():
    """Merton's problem with log utility, in wealth itself, and an interest rate that reverts."""
    rho, kappa, premium, vol = 0.05, 0.3, 0.04, 0.2

    def equations(s, u):
        c, risky = 1 / u.v.d("w"), -premium / vol**2 * u.v.d("w") / u.v.d("w", "w")
        motion = Diffusion(w=(s.r * s.w + premium * risky - c, [vol * risky, 0]), r=(kappa * (0.03 - s.r), [0, 0.01]))
        return Equations(motion, v=np.log(c) + motion.drift_of(u.v) - rho * u.v, outputs={"c": c})

    def exact(w, r):
        growth = 0.03 + premium**2 / (2 * vol**2) - rho
        return (np.log(rho * w) + growth / rho + (r - 0.03) / (rho + kappa)) / rho

    states = {"w": State(0, np.inf, typical=(0.5, 4)), "r": State(-np.inf, np.inf, typical=(0, 0.06))}
    return case(equations, states, exact, Unknown(guess=lambda s: 10 * np.log(s.w)))


def investment_option():
    """McDonald and Siegel (1986): pay a cost k for a project worth x, when both move. It is taken at x = ratio × k."""
    r, yields, loadings = 0.06, (0.05, 0.03), np.array([[0.2, 0], [0.03, 0.1]])
    variance = np.sum((loadings[0] - loadings[1]) ** 2)
    tilt = 0.5 - (yields[1] - yields[0]) / variance
    power = tilt + np.sqrt(tilt**2 + 2 * yields[1] / variance)
    ratio = power / (power - 1)

    def equations(s, u):
        motion = Diffusion(x=((r - yields[0]) * s.x, s.x * loadings[0]), k=((r - yields[1]) * s.k, s.k * loadings[1]))
        return Equations(motion, v=Constraint(u.v - (s.x - s.k), r * u.v - motion.drift_of(u.v), name="invest"))

    def exact(x, k):
        return np.where(x < ratio * k, (ratio - 1) * k * (x / (ratio * k)) ** power, x - k)

    states = {"x": State(0, np.inf, typical=(0.5, 3)), "k": State(0, np.inf, typical=(0.7, 1.4))}
    return case(equations, states, exact, ratio=ratio)


def obstacle(gap, states, motion_of):
    """The solution is cos x plus the square of the gap where that is positive, so it leaves the obstacle smoothly."""

    def equations(s, u):
        motion, own = motion_of(s), gap(*(s[name] for name in states))
        # Where the gap is negative, this flow falls short of the obstacle's by what it does on the boundary.
        risk = motion.loadings_of(own) @ motion.loadings_of(own)
        flow = np.cos(s.x) - motion.drift_of(np.cos(s.x)) - risk
        flow += np.where(own > 0, own**2 - 2 * own * motion.drift_of(own), own)
        return Equations(motion, v=Constraint(u.v - np.cos(s.x), u.v - motion.drift_of(u.v) - flow, name="stop"))

    return case(equations, states, lambda *s: np.cos(s[0]) + np.maximum(gap(*s), 0) ** 2)


def reverting(s):
    names = [name for name in "xyz" if name in s._names]
    return Diffusion(**{name: (-s[name], list(0.6 * np.eye(len(names))[k])) for k, name in enumerate(names)})


def kinked_flow(gap, states):
    """The solution has a jump in its third derivative where the gap changes sign."""

    def equations(s, u):
        motion, own = reverting(s), gap(*(s[name] for name in states))
        flow = np.where(own > 0, own**3 / 2 - motion.drift_of(own**3), 0)
        return Equations(motion, v=flow + motion.drift_of(u.v) - u.v / 2)

    return case(equations, states, lambda *s: np.maximum(gap(*s), 0) ** 3)


def call_with_a_horizon(volatility=0.3):
    """A payoff with a kink on an arithmetic state, whose value Bachelier found."""

    def equations(s, u):
        motion = Diffusion(t=(1, []), x=(0, [volatility]))
        return Equations(motion, v=motion.drift_of(u.v), edges=[Edge("t", "upper", v=u.v - np.maximum(s.x - 0.2, 0))])

    def exact(t, x):
        spread = volatility * np.sqrt(np.maximum(2 - t, 1e-300))
        z = np.clip((x - 0.2) / spread, -40, 40)
        return (x - 0.2) * ndtr(z) + spread * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    return case(equations, {"t": State(0, 2, typical=(0, 1.5)), "x": LINE}, exact)


def saver(patience=0.06):
    """Log utility, an income whose logarithm reverts, and no borrowing."""

    def equations(s, u):
        c = 1 / u.v.d("a")
        motion = Diffusion(a=(np.exp(s.z) + 0.02 * s.a - c, []), z=(-0.3 * s.z, [0.15]))
        return Equations(motion, v=np.log(c) + motion.drift_of(u.v) - patience * u.v, outputs={"c": c})

    states = {"a": State(0, np.inf, typical=(0, 6)), "z": State(-np.inf, np.inf, typical=(-0.4, 0.4))}
    guess = Unknown(guess=lambda s: np.log(np.exp(s.z) + 0.02 * s.a) / patience)
    return model_of(equations, states, {"v": guess})
