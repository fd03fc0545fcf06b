"""How work is compiled and run: kernels, size classes, loops, threads and the platform."""
