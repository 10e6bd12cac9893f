"""The one path from a record or a fit, and some points, to a labelled answer."""
