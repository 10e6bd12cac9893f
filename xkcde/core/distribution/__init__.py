"""The fitted distribution of a cell, and its evaluation on any date and in any climate."""
