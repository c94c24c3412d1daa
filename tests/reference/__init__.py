"""Simulated data, slow literal versions, and other programs' figures, to check numbers against."""
