"""The base classes of the distributions, and their checks of a user's arguments."""
