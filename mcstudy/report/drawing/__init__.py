"""The figures of any model, a kind to a file."""
