"""The kernel estimate of a block of cells. NumPy in, and NumPy out."""
