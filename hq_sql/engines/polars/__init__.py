"""The `.hq` namespace of Polars.

`namespace` checks a call's arguments, and `plans` turns it into ordinary Polars expressions, whose Python
functions hand whole batches to `hq_sql.batch`. A query gives the same answer eager, lazy and streaming, and
Python is never called once a row or group. Start with `plans`. `sharing` lets one query's calls share work,
`interrupts` handles Ctrl-C, and `late_types` serves a Polars that lacks `pipe_with_dtype`.
"""
