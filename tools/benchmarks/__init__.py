"""The parts of `tools/benchmark.py`.

`corpora`, `data` and `problems` make the inputs. `timing`, `exactness` and `disk` measure.
`indexes`, `tuning` and `contest` run the peers. `report`, `tables` and `plot` write `results` into
docs/. Each other module holds groups of benchmarks.
"""
