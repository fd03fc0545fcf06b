"""Storing results, and telling whose they are."""
