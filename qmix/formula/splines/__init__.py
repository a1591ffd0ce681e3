"""The columns of a smooth term, ``s(t)``.

`basis` builds one curve's, and `call` is the function that a formula calls.
`qmix.formula.smooths` finds a design's smooths, and `qmix.inference.smoothing` their penalties.
"""
