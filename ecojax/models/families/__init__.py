"""The ready models, one file a family."""
