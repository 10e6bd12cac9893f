"""Compact fits, in which a sketch of fixed size stands in for the sample."""
