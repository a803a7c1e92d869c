"""The names of the primitives that we look for in a trace."""

# These are names of primitives.
CALL, LOOP, SCAN, BRANCH, CHECKPOINT = "jit", "while", "scan", "cond", "remat2"
PRODUCT, LABEL, LINEAR_SOLVE = "dot_general", "name", "custom_linear_solve"
BODIES = {CALL: "jaxpr", SCAN: "jaxpr", BRANCH: "branches", LOOP: "body_jaxpr", CHECKPOINT: "jaxpr"}
FORWARD_RULE, REVERSE_RULE = "custom_jvp_call", "custom_vjp_call"
RULES = {FORWARD_RULE, REVERSE_RULE}
# On a CPU, each of these calls LAPACK. It takes a matrix, or a batch of them along leading axes.
LAPACK = frozenset(
    """cholesky eig eigh geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve
    """.split()  # noqa: SIM905
)
# These are prefixes of the names of those that exchange numbers between devices.
DEVICE_SUM = "psum"
EXCHANGES = DEVICE_SUM, "pmax", "pmin", "ppermute", "all_gather", "all_to_all", "reduce_scatter"
MARK_VARYING = "pvary"
ROW_ACCESSES = frozenset({"dynamic_slice", "dynamic_update_slice"})
MIXING = frozenset({PRODUCT, "conv_general_dilated"})  # these make a model's layers

# The lists below only save time. What they leave out is measured, or runs a little slower.
LINEAR = frozenset(
    """broadcast_in_dim concatenate dot_general dynamic_slice iota jit reduce_sum reshape rev slice
    split squeeze stack tile transpose unstack
    """.split()  # noqa: SIM905
)
ELEMENTWISE = frozenset(
    """abs add and asinh atan cbrt complex conj convert_element_type cos div eq erf erfc exp expm1
    floor ge gt imag integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow
    real reduce_precision rsqrt select_n shift_left sign sin sinh sqrt square sub tanh
    """.split()  # noqa: SIM905
)
# These are prefixes of names. `UNFUSED` primitives end up in a library or a kernel of their own, so
# XLA cannot make one kernel of a loop that holds them.
CALLBACKS = "pure_callback", "io_callback", "debug_"
LIBRARIES = *LAPACK, "fft", "conv_", "bcoo", "bcsr", "ffi_call"
UNFUSED = *CALLBACKS, *LIBRARIES, "sort", "top_k"
