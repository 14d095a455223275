"""The sum over an unknown abundance, and draws of it."""
