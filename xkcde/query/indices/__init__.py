"""The one path of every drought index: its moving totals, its calibration and its values."""
