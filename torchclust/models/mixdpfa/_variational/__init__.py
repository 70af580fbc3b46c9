"""Coordinate ascent on the bound, for a given partition."""
