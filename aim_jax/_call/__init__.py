"""From a user's arguments to a program, and from its results back to their shapes."""
