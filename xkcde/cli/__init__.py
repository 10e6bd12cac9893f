"""The command `xkcde`: files in, and files, figures or a table out. It has no statistics."""
