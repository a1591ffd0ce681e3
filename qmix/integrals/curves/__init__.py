"""A curve written as an expression, run by kernels that need no compiling for each formula.

The curve and its derivatives become a list of operations. One kernel runs any such list, on a block
of draws at a time, so that the cost of reading an operation is spread over the block.

===============  ==================================================================================
`program`        The list of operations, and the interpreter
`elementary`     exp and log, in a form that the compiler can vectorize
`tracing`        From a function of numpy arrays to a program, with its derivatives
`table`          A curve and its slopes at any values of its parameters
`sweep`          Each group's check loss and scores, at each draw of its effects
`weighing`       From those to the group's likelihood, posterior moments and mean scores
===============  ==================================================================================
"""
