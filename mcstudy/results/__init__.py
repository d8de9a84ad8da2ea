"""Reading a store: its progress, its metrics and their standard errors."""
