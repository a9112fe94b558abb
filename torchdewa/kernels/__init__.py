"""Counter-based random numbers as torch ops, and the fused CPU kernels in `cpu`."""
