"""Files: archives that are written whole, and the format of saved models."""
