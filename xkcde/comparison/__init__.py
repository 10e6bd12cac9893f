"""Statistics of a record, and parametric models beside the kernel estimate."""
