"""What every layer shares: errors, types, pytrees, notes and small array operations."""
