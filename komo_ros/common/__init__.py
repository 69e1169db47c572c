"""Internal helpers that every layer shares: errors, input checks, size limits, and reading text, XML and YAML."""
