"""Pairwise and block likelihoods: the methods pairs (SG-PL), blocks and kdtree.

The numerical modules work on arrays:

    sampling            draws SG-PL's pairs from isolated cells
    matching            pairs each row with a near neighbour, for kdtree
    pair_likelihood     estimates from pairs, with `pair_scores` for the standard errors
    block_likelihood    estimates from whole cells, with `block_scores` for the standard errors
    nearby_pairs        measures how far the pairs are from being independent

Each method's steps are in `pairs_method`, `blocks_method` or `kdtree_method`. What they find is in
`details`, what they print is in `descriptions`, and what users get is in `result`.
"""
