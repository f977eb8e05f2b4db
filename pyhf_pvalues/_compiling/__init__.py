"""How numba compiles the fits."""
