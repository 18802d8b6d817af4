"""Draws from N(0, H^-1), and the variance that it gives to new rows."""

from ngmm.likelihood.precision.matrix import Precision

draw, row_variances = Precision.draw, Precision.variances
