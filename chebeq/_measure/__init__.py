"""Measuring the error: each of its sources, and the bar that they add up to."""
