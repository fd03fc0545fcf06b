"""The release number, which packaging and checkpoints read."""

__version__ = "0.6.0"
