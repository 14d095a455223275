"""Criteria, ratio tests, averaging and LOO. `ecojax` has the public names."""
