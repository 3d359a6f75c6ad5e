"""One module per table. Run each from the top of the clone: `python -m benchmarks.batches`."""
