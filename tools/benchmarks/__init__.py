"""The parts of `tools/benchmark.py`.

`data` and `problems` make the inputs, `timing` and `exactness` measure, and `report` and `plot`
write the results into docs/. Each other module holds groups of benchmarks.
"""
