"""Searching for the best parameters with Optuna, on common random numbers."""
