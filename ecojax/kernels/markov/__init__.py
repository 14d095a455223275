"""Hidden Markov models: the filter, the arithmetic that it runs on, and the chains' tables."""
