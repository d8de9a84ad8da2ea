"""Numba kernels: arrays in, arrays out, in pixels and frames."""
