"""A spread to a standard error, by cascades run on the workers."""
