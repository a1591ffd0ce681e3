"""The linear model's exact likelihood, with its score and observed information.

The integral
------------
`qmix.integrals.shared` states a group's integrand f(u) and its notation. Along any line, log f is
piecewise linear (less a square, for normal effects), so that integral has a closed form. With one
effect it is the whole answer. With k effects, write

    u = centre + basis @ v + t * direction,
    integral of f(u) du = J * integral over v of [integral of f dt] dv.

The inner integral smooths the kinks, and the outer one, over k - 1 dimensions, is taken by
quadrature. Each node v stands for one line.

Notation
--------
==========================  ===============================================  ======================
Symbol                      Meaning                                          In the code
==========================  ===============================================  ======================
centre, basis, direction    The change of variable                           `Axes`
J                           Its Jacobian                                     `log_jacobian`
v                           A node of the outer integral                     `Rule.nodes`
centre + basis @ v          Where the node's line has t = 0                  `base`
a_j' direction              How fast residual j falls as t grows             `Line.rate`
t at which e_j = 0          A *knot*; between two knots lies a *piece*       `Line.knot`
D                           How the posterior mean follows the parameters    `Louis.drift`
==========================  ===============================================  ======================

Steps, for one group
--------------------
1. Approximate the posterior by a normal law: `propagation.one_factor.Propagation`.
2. Fit the axes to that law: `directions.place_axes`. One effect needs neither step.
3. On each node's line, sort the knots and find the mode: `line.find_mode`.
4. Integrate piece by piece, outwards from the mode: `line.integrate_pieces`.
5. Add the line to the posterior's sums: `moments.add_line` and `louis.add_line`.
6. Add nodes, a level at a time, until two levels agree: `likelihood._integrate`.
7. Turn the sums into moments and the score (`moments.finish`), and the information
   (`louis.finish`).

Reading order
-------------
`line`, `moments`, `likelihood`, which suffice for one effect; then `directions` and `louis`.
"""
