"""All code that reads or rewrites a traced program, which is what a release of JAX can break."""
