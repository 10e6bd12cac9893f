"""Running functions of NumPy arrays over labelled ones, in memory or lazily."""
