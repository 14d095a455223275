"""Statistical validation by simulation: the coverage of intervals and the size of tests."""
