"""What users do with a fit. It is written once here, against the solvers' record."""
