"""The text of a formula. Nothing here reads a table's rows, or calls formulaic.

- `text`: brackets and quotes, R's spellings, and errors that point at a place.
- `bars`: bar terms and offsets, and the `Plan` of a design.
- `expression`: the parser of a nonlinear model's curve.
- `selfstart`: R's self-starting curves, which that parser knows by name.
"""
