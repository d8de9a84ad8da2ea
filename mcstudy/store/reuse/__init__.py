"""Taking over what an older store shares with a new one. The older one is only read."""
