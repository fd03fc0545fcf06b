"""Running jobs: planning, compiling and computing their batches."""
