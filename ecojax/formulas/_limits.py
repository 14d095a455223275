"""The sizes past which a formula is refused."""

MAX_LENGTH = 10_000
MAX_NESTING = 50
MAX_TERMS = 256
MAX_ORDER = 6
MAX_COLUMNS = 2_000
MAX_DEGREE = 20
MAX_SPLINE = 50
