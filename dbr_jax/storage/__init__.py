"""Files: the container, a reader for each version of the format, and checkpoints."""
