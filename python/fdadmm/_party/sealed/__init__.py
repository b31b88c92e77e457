"""The sealed mode: the solver itself runs under shares, at the parties and the helper alike."""
