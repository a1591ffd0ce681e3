"""What all layers share: the sample, the solvers' records, covariance structures, losses."""
