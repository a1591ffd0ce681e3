"""statsmodels' options of `fit`, and its models' members, on qmix's models."""
