"""The public functions, which check their arguments and hand them to `_call`."""
