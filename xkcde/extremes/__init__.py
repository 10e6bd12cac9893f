"""Return levels and periods, and the storms that they count."""
