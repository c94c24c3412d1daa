"""Pairwise and block likelihoods: the methods pairs (SG-PL), blocks and kdtree."""
