"""Running functions of the core over labelled arrays, in memory or lazily."""
