"""What is computed from fits: probabilities, quantiles, intervals, scores and mappings."""
