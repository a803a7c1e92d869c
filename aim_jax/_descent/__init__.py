"""One problem on its way down: its state, one trip, and stalls."""
