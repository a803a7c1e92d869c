"""The scoreboard: how often the defaults are right on ordinary problems, and what they cost."""
