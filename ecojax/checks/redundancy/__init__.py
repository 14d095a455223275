"""Parameter redundancy: what a model, or its data, cannot estimate."""
