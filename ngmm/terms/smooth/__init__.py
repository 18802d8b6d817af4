"""Small smooth networks with analytic derivatives, for the Gauss-Newton trainer."""
