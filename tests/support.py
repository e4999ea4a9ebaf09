"""Small models and checks that several test files share."""

import numpy as np

import chebeq

RISK_BOX = {"mu": (-0.082, 0.118), "sigma": (0.05, 2.2)}
AGENTS_BOX = {"eta": (0.05, 0.95), "sigma": (0.05, 0.2)}


def model_of(equations, states=None, unknowns=None):
    """A model from a function of (s, u). By default it has one state x in [0, 1] and one unknown v."""
    members = {
        "states": states or {"x": chebeq.State(0, 1)},
        "unknowns": unknowns or {"v": chebeq.Unknown()},
        "equations": staticmethod(equations),
    }
    return type("Example", (chebeq.Model,), members)()


def brownian(drift=0.0, volatility=0.3):
    return chebeq.Diffusion(x=(drift, [volatility]))


def spread_over(box, count=9):
    """A grid over a box, with its edges."""
    return dict(zip(box, np.meshgrid(*(np.linspace(*ends, count) for ends in box.values())), strict=True))


def assert_covers(output, exact, at, within, slack=0.0):
    """The error bar holds the true error, and is itself no wider than `within`, relative above 1."""
    size, bar = np.maximum(1, np.abs(exact)), output.error(**at)
    np.testing.assert_array_less(np.abs(output(**at) - exact), bar + slack * size, f"{output.name} is outside its bar")
    np.testing.assert_array_less(bar, within * size * (1 + 1e-6) + 0 * bar, f"{output.name} has too wide a bar")


def assert_bounded(result, exact, within):
    np.testing.assert_array_less(np.abs(result.value - exact), result.error)
    np.testing.assert_array_less(result.error, within)


def manufactured(edge, dimensions):
    """A nonlinear equation with correlated shocks, forced so that its solution is known. Returns both."""
    names = "xyz"[:dimensions]

    def exact(s):
        first = np.cos(np.pi * s["x"]) if edge == "reflecting" else np.sin(2 * s["x"] + 0.3)
        return np.exp(0.5 * first + sum(0.3 * np.cos(np.pi * s[name]) * (1 + first / 2) for name in names[1:]))

    def equations(s, u):
        # Only a natural edge in x needs the diffusion to vanish. The correlation fades at the walls.
        scale = np.sqrt(s.x * (1 - s.x)) if edge == "natural" else 1
        laws = {"x": (0.5 * (0.5 - s.x), [0.4 * scale, 0, 0])}
        for k, name in enumerate(names[1:]):
            laws[name] = (0.2 * (0.4 - s[name]), [0.4 * scale * s[name] * (1 - s[name]), *0.3 * np.eye(2)[k]])
        motion, target = chebeq.Diffusion(**laws), exact(s)

        def operator(f):
            risk = motion.loadings_of(f)
            return motion.drift_of(f) - 0.3 * f - 0.1 * f**3 - 0.2 * risk @ risk

        gap, edges = u.v - target, []
        for side, outward in (("lower", -1), ("upper", 1)):
            slope = outward * gap.d("x")
            condition = {"value": gap, "slope": slope, "equation": slope + u.v**2 - target**2}.get(edge)
            edges += [] if condition is None else [chebeq.Edge("x", side, v=condition)]
        return chebeq.Equations(motion, v=operator(u.v) - operator(target), edges=edges)

    states = {name: chebeq.State(0, 1) for name in names}
    if edge in ("natural", "reflecting"):
        states["x"] = chebeq.State(0, 1, edges=(edge, edge))
    return model_of(equations, states, {"v": chebeq.Unknown(guess=1.0)}), exact
