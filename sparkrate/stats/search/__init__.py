"""The arithmetic of the search for bands, groups, pairs and surfaces. It needs no rows."""
