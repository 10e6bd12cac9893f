"""What the analyses need, for a block of cells."""
