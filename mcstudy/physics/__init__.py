"""The plasma and the camera: their parameters, units, forces and motion."""
