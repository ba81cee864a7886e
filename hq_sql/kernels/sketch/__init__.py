"""The kernels of a sketch: count rows, merge, fit a body, write and read the bytes, and answer.

A sketch has two forms. While it is built it is a `State`, whose tally counts weight at several hundred knots.
Stored, it is at most 512 bytes, which decode to a `Stored`. Both keep proven limits on the true ranks, and
every step from one to the other keeps those limits true. docs/method.md explains the method and its terms.

To follow a merge of two stored sketches, start at `exports.aggregate`. It calls `counting.merge.add_sketch`
for each, and then `fitting.finish.finish`. To follow a question, start at `exports.answer`.
"""
