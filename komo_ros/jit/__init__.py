"""Compiling kernels with Numba: decorators, the cache, SIMD arithmetic and interruption."""
