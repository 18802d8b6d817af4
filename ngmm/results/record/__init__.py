"""The frozen record of a fit, of which every table, check and plot is a function."""
