"""Stating a model, and tracing it into formulas that the other layers can differentiate."""
