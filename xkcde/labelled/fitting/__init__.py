"""From a record and its options to a fit."""
