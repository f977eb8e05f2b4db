"""Checks of the package against answers found without it. Run `python -m validation.NAME`."""
