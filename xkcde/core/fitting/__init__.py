"""Fitting a block of cells, with any tail, borrowing between groups or covariate."""
