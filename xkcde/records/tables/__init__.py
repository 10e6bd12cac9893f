"""Gauge tables, as agencies and spreadsheets write them."""
