"""From a formula and a table to a frozen design of arrays, and from new data to its rows.

For ``y ~ x + (1 + t | id)``, the result is a `Design` of three parts: a `Layout` of names and
counts; the `Rows`, which hold the solvers' `Sample` (y, x and z, sorted by group); and a `Coding`,
which gives new data the same columns. `build.build_design` runs stages 2 to 5.

Stage                                   Function                      Gives
--------------------------------------  ----------------------------  --------------------------
1. Take the text apart                  `syntax.bars.linear_plan`,    `Plan`
                                        `nonlinear.read`
2. Find what each name stands for       `terms.uses`,                 columns, and the caller's
                                        `scope.resolve`               functions and values
3. Drop incomplete rows, once for all   `assembly.complete_rows`      the rows kept
4. Turn terms into columns              `matrix.Matrix.learn`         x and z, levels and knots
5. Sort by group, and check             `assembly.assemble`           `Layout`, `Rows`
6. Later, code new data                 `coding.Coding.code`          `NewRows`

A model made from arrays (`arrays`) has only stages 3 and 5.

Read the files in this order:

1. `design`: the records that the rest of the package sees.
2. `syntax.bars`, then `build` and `assembly`: the path above. `checks` refuses a design that cannot
   be fitted, with the help of `tables`.
3. `terms`, `scope` and `matrix`: what a term means. `transforms`, `contrasts` and `means` are the
   functions that it may call.
4. `coding`: prediction.
5. `nonlinear` and `starts`, with `syntax.expression` and `syntax.selfstart`: curves.
6. `engine`, only if formulaic changes. No other module relies on its internals.

Imports run one way: these modules may use `syntax`, and both may use `tables`. The fields of
`Design` and of the records within it are the format of saved files.
"""
