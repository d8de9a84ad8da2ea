"""What kernels are made of: compiling, lanes of sixteen numbers, and random bits."""
