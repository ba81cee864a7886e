"""The adaptive method, which predicts a stream's next value.

A stream has two *views* of it. The direct view (`tally.py`) counts recent values, with a memory that
`changes.py` lengthens while nothing changes. The moving view (`moving.py`, `shape.py`) is a location plus a
scale times a Hermite series. `contest.py` gives each range of p to the view with less loss. `guard.py`
compares the result with the plain decayed quantile, the *reference*, which answers while they are far apart.
`forgetting.py` takes incidents that are over out of the tally.

Rows gather in a batch, and all that is costly waits for the *refresh* that ends it. The state alone decides
when that is, so answers do not depend on how a caller splits the rows. Start with `state.py`, then
`stream.py` for writing and `reader.py` for reading. docs/method.md gives the reasons, and its
glossary the terms.
"""
