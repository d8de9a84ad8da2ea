"""Finding spots in an image, and their centres."""
