"""Running a search: the loop, run folders, checkpoints, and comparisons of many runs."""
