"""Finding maxima, and telling regular ones from boundaries and ridges."""
