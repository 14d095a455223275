"""What every distribution of records shares: shapes, checks and support."""
