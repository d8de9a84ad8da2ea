"""Kalman filters and smoothers, and their scores."""
