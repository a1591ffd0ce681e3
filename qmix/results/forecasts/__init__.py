"""Forecasts, centiles and cross-validation as users ask for them: tables in, tables out.

`members` has the methods of results. `reading` turns tables into the arrays that
`qmix.inference.forecasts` takes, `cautions` says where an answer may mislead, and `scoring`
cross-validates.
"""
