"""The optax driver."""
