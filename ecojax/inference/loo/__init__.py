"""The pointwise log-likelihood, and leave-one-out cross-validation from it."""
