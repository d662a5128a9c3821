"""Delta tables, published through `runs`."""
