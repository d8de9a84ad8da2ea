"""A model's code: finding it, carrying it to workers, and telling when it has changed."""
