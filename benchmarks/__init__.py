"""Benchmarks of ngmm's public interface. Run one with `python -m benchmarks.NAME --help`."""
