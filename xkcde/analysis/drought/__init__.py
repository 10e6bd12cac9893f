"""The Standardized Precipitation Index."""
