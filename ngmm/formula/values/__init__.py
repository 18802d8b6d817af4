"""The values of a formula's expressions on a table, with the transforms that they may call."""
