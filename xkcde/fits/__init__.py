"""The options of a fit, its saved format, and the making of exact and compact fits."""
