"""Records in order of time: their sums, and how much of the year they cover."""
