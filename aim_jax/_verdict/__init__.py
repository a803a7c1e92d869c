"""The default stopping test, which decides whether a point is a local minimum.

It has two parts. `certificate` is cheap, and either proves a well-conditioned minimum or gives no
answer. `full_test` decides every other case, and its helpers are the remaining modules.

The docstrings here use this notation:

    f, g, H   the objective's value, gradient and Hessian at the point x
    p         the Newton step, -H^-1 g
    D         the decrease that the step predicts, g.H^-1 g / 2
    eps       the machine epsilon of the value
    noise     how far rounding moves the value
    axis      a direction d, scaled to d.Hd = 1
    soft      a direction is soft if its curvature is far below the terms that it is made of

Vectors are flat. Unless a docstring says otherwise, each entry is in units of that parameter's
size, `Scales.sizes`. No test depends on the units of the parameters or of the objective.
"""
