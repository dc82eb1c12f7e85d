"""The CPU back end: a scalar program as C++, with particles in SIMD lanes."""
