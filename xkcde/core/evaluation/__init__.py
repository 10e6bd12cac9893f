"""Answers for any date and climate, with intervals that allow for spells."""
