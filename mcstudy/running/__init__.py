"""Running a study: filling its store through a cluster."""
