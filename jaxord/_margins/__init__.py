"""Margins: the interface, its kinds, and reading them from user input."""
