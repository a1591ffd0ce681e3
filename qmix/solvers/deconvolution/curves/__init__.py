"""Deconvolution for a curve f, whose parameters are linear in the fixed and random effects.

The first step fits the mean curve, and errors of one shape whose spread may grow with it:

    y_ij = f_ij + s_ij e_ij,    f_ij = f(alpha + b_i),    e ~ sum_c pi_c N(m_c, t_c^2),  E[e] = 0,

    log s_ij = x_ij' gamma + (power / 2) log((f_ij^2 + knee^2) / (size^2 + knee^2)).

A power of zero is an additive error, and one of one is proportional. Under the *knee* the spread
levels off, so the curve may reach zero or change sign. The `size` is a fixed, typical one. The mean
of e is held at zero, since a proportional error's mean could not be told from the curve's scale.
The second step is

    beta = argmin sum_ij w_i E[rho_q(y_ij - f(beta + b_i)) | y_i].

Read `solver` first. Then `error_law` (the fitted law), `family` (its coordinates), `likelihood`
with `starts`, `integrator` with `rules` (each group's integral), and `second_step`. `responses`
finds wild ones. The kernels are in `qmix.integrals.normal_mixture.scaled`. The curve comes in
through `protocols`.
"""
