"""Models and their priors as plain trees for a file, and back."""
