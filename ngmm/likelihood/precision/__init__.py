"""Gaussian posteriors of the random effects, with precision H = Q + Lambda' W Lambda.

Lambda is the sparse rows-by-gammas matrix of loadings, and W holds each row's curvature. Q is the
priors' precision, which for standard ones is I. Correlated noise makes W a sparse matrix.
"""
