"""Dates, and the intervals, seasons and periods that they stand for."""
