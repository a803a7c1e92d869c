"""The defaults on problems that are not curve fits, beside `optax.lbfgs` and L-BFGS-B."""
