"""Taking members through a model's stages, in memory."""
