"""What every layer shares: spaces, scores, the search and pool interfaces, errors."""
