"""Filming simulated particles."""
