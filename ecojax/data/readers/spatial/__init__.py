"""The tables of spatial capture-recapture: captures, detectors, effort and masks."""
