"""Standard errors and confidence limits: the delta method, ellipsoids and profiles."""
