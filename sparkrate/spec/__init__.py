"""The YAML spec: its model, and errors that point into it."""
