"""The kernels of a sketch: count rows, merge, fit a body, write and read the bytes, and answer.

A sketch has two forms. While it is built it is a `State`, whose tally counts weight at several hundred knots.
Stored, it is at most 512 bytes at the default order, which decode to a `Stored`. Both keep proven limits on
the true ranks, and every step from one to the other keeps those limits true. docs/method.md explains the
method and its terms.

To follow a merge of two stored sketches, start at `exports.feed_sketches`, which calls
`counting.merge.add_sketch` for each. `exports.finish_state` then calls `fitting.finish.finish`.
`exports.aggregate` does both for many groups. To follow a query, start at `exports.answer`.
"""
