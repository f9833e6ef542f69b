"""Array types, numba's settings and cache, SIMD lanes and linear algebra."""
