"""Compiling and caching kernels; filters, interpolation and linear algebra, each written once."""
