"""Files as cameras and other programs write them."""
