"""The pair of a theory x̃(ξ) and an input function D(x̃, x)."""
