"""Distances, neighbours, spatial weights and H3 cells."""
