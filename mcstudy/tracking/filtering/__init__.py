"""Choosing a filter from the tracks themselves, and running it."""
