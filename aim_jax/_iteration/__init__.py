"""One problem: its settings, one trip, convergence and stalls."""
