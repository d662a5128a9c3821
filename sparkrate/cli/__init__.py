"""The `sparkrate` command."""
