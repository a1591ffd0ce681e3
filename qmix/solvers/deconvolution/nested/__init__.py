"""Deconvolution with two nested grouping factors: *patients* within *clinics*, whatever they are.

For row j of patient i in clinic g,

    y_gij = a_gij' K v_g + z_gij' L u_gi + e_gij,    v_g and u_gi standard normal,

    L_g = integral of phi(v) prod_i L_gi(v) dv,
    L_gi(v) = integral of phi(u) prod_j f(y_gij - a_gij' K v - z_gij' L u | x_gij) du.

At a node v, L_gi is the integral of one factor, for a response less the clinic's effects. So the
cost is linear in the rows, and there is no kernel here. Both steps take the patients as their
groups, each with the joint posterior of v and u. Only the sandwich adds them up by clinic.

========  ==============================================================================
Notation  In the code
========  ==============================================================================
a, z      The columns ``Nesting.outer`` and ``Nesting.inner`` of ``Sample.z``
K, L      Those two blocks of ``root``
t         A node of the clinics' rule, with ``v = centre + shape @ t``
tau       ``precision``: about one over the errors' variance
========  ==============================================================================

Read `nesting` (the order of the rows), `normal_model` (closed forms that guide the nodes),
`clinic_rule`, `integrator`, `posterior`, `likelihood` and `solver`.
"""
