"""Adjusted quantiles, their contrasts, and marginal effects.

Each is a weighted sum of the model's curve at chosen rows. `variables` reads the formula's
variables, `grid` and `changes` choose the rows, and `sums` turns them into the `Quantities` of
`qmix.inference.quantities`. `tables`, `schemes` and `margins` label and compare those, and
`members` is what results inherit.
"""
