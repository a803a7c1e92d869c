"""The descent of one problem: its objective, its state, one iteration, and detecting stalls."""
