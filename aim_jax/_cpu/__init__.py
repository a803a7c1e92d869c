"""What XLA's CPU compiler needs, and the mathematics does not. None of it reaches another device.

Each piece states the measurement that keeps it.
"""
