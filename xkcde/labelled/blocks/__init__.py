"""Mapping a function over blocks of cells, in memory or lazily."""
