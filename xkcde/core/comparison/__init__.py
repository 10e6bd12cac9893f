"""Parametric models, and the scores that compare them with the kernel estimate."""
