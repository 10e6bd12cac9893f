"""Uniform random numbers, their dependence, and their inversion into amounts."""
