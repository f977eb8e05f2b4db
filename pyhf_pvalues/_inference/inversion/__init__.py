"""Limits, intervals and regions: the values that a test does not reject, from one pool of toys.

Read in this order: `profile` fits the observed data at the values to be tested, `pool` draws toys
that serve all of them, `construction` fits those toys, `orderings` turns the fits into p-values,
`stretches` finds where these cross the level, and `scan` decides where to spend more toys.
"""
