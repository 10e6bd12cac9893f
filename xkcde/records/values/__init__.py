"""What the numbers of a record are: their units, their source, and which cannot be rain."""
