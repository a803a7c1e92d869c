"""Tracing a function, and rewriting its trace."""
