"""Examples, studies and benchmarks. Run one from the checkout: `python -m replay.examples.demo`."""
