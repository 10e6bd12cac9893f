"""Bias adjustment of climate models."""
