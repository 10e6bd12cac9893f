"""The options of a fit, its making, and its saved format."""
