"""Bounded minimisation of D for batches of toys, and the search for the global minimum."""
