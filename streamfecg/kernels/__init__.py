"""Compiling and caching kernels; filters, interpolation and linear algebra, each written once."""

from collections.abc import Callable

at_first_compile: list[Callable[[], None]] = []  # called if the cache can take kernels, and one is not in it
