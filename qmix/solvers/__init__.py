"""One algorithm a file: arrays in, a frozen record out."""
