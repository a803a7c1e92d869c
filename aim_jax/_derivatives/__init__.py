"""Derivatives of an answer, by the implicit function theorem.

At a minimiser g(x, a) = 0, so H dx = -(dg/da) da, and the value changes only through a.

H may be singular, as it is along any symmetry. A direction is *flat* if its curvature is only an
artefact of the point's own error. The derivative of a function of x is then unique unless that
function changes along a flat direction, or the input tilts one.
"""
