"""Benchmarks. Run each as a module from the root of a clone; docs/performance.md lists them."""
