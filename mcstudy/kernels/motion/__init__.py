"""Particles in the force field: their layout in memory, their forces and their steps."""
