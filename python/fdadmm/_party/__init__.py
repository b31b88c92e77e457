"""One organisation's side of a joint run: settings, keys, sessions and checkpoints."""
