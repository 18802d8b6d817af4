"""What the ODE and quadrature share: each group's integrand, evaluated on its own grid."""
