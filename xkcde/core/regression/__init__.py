"""Distributions that follow the time of year, or a covariate."""
