"""A fit as a Dataset. Files that users have saved depend on all of it."""
