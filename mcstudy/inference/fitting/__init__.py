"""What the motion of a crystal says about its physics."""
