"""Forecasts: the law of a new response, given its covariates and its group's other rows.

No fitted law holds its share on real panels. Effects are skewed, people differ in spread, and
errors are serially correlated. So the model only summarizes a history, and regression on those
summaries, over the fit's own rows, sets the level:

    Q_q(y | x, history) = centre + a' l + sd exp(g' s) (c_q + d_q' (l, s))

`centre` and `sd` are the working model's, given the history. l and s hold the fixed columns and the
summaries. All of it works on arrays. Read the files in this order:

1. `working`: the mixed model that summarizes, and the rows that it reads.
2. `histories`: which rows each row is given, when asked and when calibrating. `pace`
   describes their times.
3. `effects`: what a history says of its group's effects. `context` adds other grouping factors.
4. `summaries`: l and s.
5. `response`: the range of the response, and the latent scale of counts.
6. `location_scale` finds a and g, `shape` finds c_q and d_q, and `calibration` joins them.
7. `predictive`: the quantiles and the centiles of the law that results.
8. `lessons`: calibrates each kind of forecast on the fit's rows. Its record is saved for them.
9. `forecaster`: picks the kind for each new row. `validation` scores it out of sample.
"""
