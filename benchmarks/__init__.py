"""Benchmarks and studies. Run them with `make bench`, or some with `make bench CASES=wide`."""
