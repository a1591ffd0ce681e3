"""The nonlinear family."""
