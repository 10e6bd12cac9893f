"""Return levels and periods: the storms that they count, and their intervals."""
