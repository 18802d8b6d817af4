"""Sizes past which input is refused, before anything large is allocated."""

FORMULA_LENGTH = 100_000  # characters
NESTING = 30  # brackets within brackets
EXPRESSION_DEPTH = 100  # operations applied one to the result of another
EXPANSION_STEPS = 100_000  # terms handled while multiplying out `*`, `:`, `/` and `^`
INTERACTION_ORDER = 8  # variables in one interaction
BASIS_COLUMNS = 200  # columns of one spline or polynomial
MATRIX_COLUMNS = 5_000
MATRIX_BYTES = 4 * 2**30
VARYING_LEVELS = 20  # of a factor that multiplies a network
