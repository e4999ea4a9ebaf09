"""Solving the discrete equations, refining them, and estimating the error."""
