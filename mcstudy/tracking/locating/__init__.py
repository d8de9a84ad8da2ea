"""Finding a recording's particles, with settings chosen from the recording."""
