"""Real recordings: readers, and the frame-by-frame tracker."""
