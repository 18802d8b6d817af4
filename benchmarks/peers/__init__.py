"""Other packages that ngmm is measured against. Each is optional."""
