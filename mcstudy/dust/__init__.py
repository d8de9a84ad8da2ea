"""The dusty-plasma virtual experiment, declared as any other model is."""
