"""One model's fits to several imputed tables, combined by Rubin's rules.

`rules.py` has the formulas, and `alike.py` says which fits they apply to. `single.py` and
`process.py` are the results, and `mice.py` serves statsmodels' own driver.
"""
