"""Internal helpers that every layer shares: errors, input checks, size limits, compilation."""
