"""Studies of a model or of its solution."""
