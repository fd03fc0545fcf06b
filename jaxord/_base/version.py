"""The release number, which packaging and checkpoints read."""

__version__ = "0.2.0"
