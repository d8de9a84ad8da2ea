"""Choosing the points of the next batch, so that a resumed run chooses as an unbroken one."""
