"""numba's plumbing: how kernels are compiled and cached, and their SIMD values."""
