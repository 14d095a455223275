"""The distributions of spatial capture-recapture."""
