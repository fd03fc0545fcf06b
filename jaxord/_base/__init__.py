"""Plumbing shared by every layer: errors, pytrees, input conversion, control flow."""
