"""The types that the package's signatures share."""

from typing import TypeVar

import numpy as np
from jax import Array

Data = Array | np.ndarray  # an array on a device, or on the host
Flag = Array | bool  # it is Python's where that is known while tracing, and adds nothing to a trace
Value = TypeVar("Value")  # whatever a function is given, and hands back in the same form
