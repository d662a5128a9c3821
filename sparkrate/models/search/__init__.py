"""Finds a candidate's bands, groups, interactions and surface, and turns them into plain terms."""
