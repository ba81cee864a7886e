"""Speed and peak memory beside each peer: `python -m benchmarks.speed [WORD...]`.

Each contest runs in a process of its own. Its contestants take turns on the same data, and the best
time of each counts. Words select the contests whose names contain one of them.
"""
