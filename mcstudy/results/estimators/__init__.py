"""Each kind of figure with its standard error, on plain arrays."""
