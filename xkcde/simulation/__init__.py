"""Simulated amounts and weather."""
