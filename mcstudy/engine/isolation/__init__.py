"""Running stages in a process of their own, which can crash, be timed, or be given other files."""
