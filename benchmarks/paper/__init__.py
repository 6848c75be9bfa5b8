"""The numerical experiments of Lang and Pereira. Run them with `python -m benchmarks.paper`."""
