"""Gaussian posteriors of the random effects, with precision H = I + Lambda' W Lambda.

Lambda is the sparse rows-by-gammas matrix of loadings, and W holds each row's curvature.
"""
