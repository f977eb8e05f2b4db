"""Seeded batches: where they run, when they stop, and the files that keep them."""
