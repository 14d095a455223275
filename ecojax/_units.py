"""Units of length and area. The command line reads these for its help, so nothing is imported."""

#: The units of distance and length, in metres.
METRES = {
    "m": 1.0,
    "km": 1000.0,
    "cm": 0.01,
    "ft": 0.3048,
    "yd": 0.9144,
    "mi": 1609.344,
    "nmi": 1852.0,
}
#: The units of area, in square metres.
SQUARE_METRES = {
    "ha": 1e4,
    "km2": 1e6,
    "m2": 1.0,
    "acre": METRES["mi"] ** 2 / 640,
    "mi2": METRES["mi"] ** 2,
    "nmi2": METRES["nmi"] ** 2,
}
