"""From a call to a running program: tracing, loops, placement, derivatives and watching."""
