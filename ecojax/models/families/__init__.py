"""The ready models: `capture/` for marked animals, and `survey/` for repeated visits to sites."""
