"""`ngmm.compare`: several fits of the same data, side by side."""
