"""The one way in: what an array's values, units and dates mean."""
