"""Choosing the bandwidth, and the scale on which the kernels are placed."""
