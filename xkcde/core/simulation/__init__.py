"""Random numbers, their dependence, and turning them into amounts."""
