"""Whether a point is a minimum: a cheap certificate, and the careful test behind it."""
