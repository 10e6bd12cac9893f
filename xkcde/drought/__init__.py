"""Drought indices, their events and their outlook."""
