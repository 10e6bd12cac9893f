"""Ways to judge an estimate, which tests run briefly and benchmarks at length."""
