"""From stored numbers to amounts: what a value means, and sums over periods."""
