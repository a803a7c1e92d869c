"""Everything that depends on JAX's internals or on its version.

Other modules read a traced function as a `Graph` of `Equation`s. `tests/test_internals.py` checks
that, and each piece here, so that a new JAX fails there first.
"""

from aim_jax._base.internals.graph import *  # noqa: F403
from aim_jax._base.internals.names import *  # noqa: F403
from aim_jax._base.internals.state import *  # noqa: F403
from aim_jax._base.internals.traces import *  # noqa: F403
