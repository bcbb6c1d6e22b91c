"""Population heuristics, one to a file. They know only spaces and scores."""
