"""One thin file a model: a design in, a solver called, results out."""
