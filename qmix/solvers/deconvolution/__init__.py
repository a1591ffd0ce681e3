"""The deconvolution family."""
