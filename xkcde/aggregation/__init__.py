"""Totals over periods and over moving windows."""
