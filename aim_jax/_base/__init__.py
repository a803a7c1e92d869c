"""Pytrees as vectors, argument checks, Hessian products and linear solves."""
