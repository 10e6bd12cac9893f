"""Confidence intervals that allow for spells."""
