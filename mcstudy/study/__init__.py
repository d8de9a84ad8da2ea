"""A study: a model, its parameters and its sweep, from a file or from Python."""
