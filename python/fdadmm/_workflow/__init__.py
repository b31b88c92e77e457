"""From tables to a stored model and back, for files and parties alike."""
