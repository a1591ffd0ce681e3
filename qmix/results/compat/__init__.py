"""What statsmodels' users look for in results: measures of fit, and MixedLM's other members."""
