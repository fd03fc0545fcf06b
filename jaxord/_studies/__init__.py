"""Monte Carlo studies: replication, streaming, checkpoints and summaries."""
