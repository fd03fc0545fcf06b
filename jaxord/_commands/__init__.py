"""What `python -m jaxord` runs: the demo, and the check of a device."""
