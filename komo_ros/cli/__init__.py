"""The `komo` command."""
