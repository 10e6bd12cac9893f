"""A cell's distribution: fitting it and evaluating it."""
