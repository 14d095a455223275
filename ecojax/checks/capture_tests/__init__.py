"""Contingency-table tests of capture histories, as in RELEASE and U-CARE."""
