"""Cholesky factors of sparse matrices that are sums of small dense ones, with their inverses.

Nothing here knows what a model is. A clique is a set of variables that one of the small matrices
joins; cliques of one width come as an array, (cliques, width), and may repeat a variable.
"""
