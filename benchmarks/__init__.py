"""Measurements beside other libraries. `python -m benchmarks --help` lists them."""
