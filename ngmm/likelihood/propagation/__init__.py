"""Expectation propagation, with a correction for the pairs of rows that share a group.

Each row's likelihood is replaced by a site: a normal curve in its linear predictor. The effects'
posterior is then normal. Putting one row's likelihood back gives its tilted distribution, and the
sites are moved until that changes no row's mean or variance (Minka, 2001; Hall and others, 2020).
"""
