"""Speed and memory, against baselines in the same run. Run `python -m benchmarks`."""
