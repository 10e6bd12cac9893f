"""Compact fits: a summary of fixed size that stands in for a sample."""
