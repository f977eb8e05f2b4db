"""Checks of the package against answers found without it.

`python -m validation` runs them all roughly, and `python -m validation.NAME` one in full.
"""
