"""Each kind of metric with its standard error, on plain arrays."""
