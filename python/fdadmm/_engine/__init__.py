"""The calls into the core, in one process or over links: options, results, progress and warnings."""
