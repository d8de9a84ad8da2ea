"""How a model is declared, and what its declaration implies."""
