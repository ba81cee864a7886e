"""The bytes of a sketch, in and out, and the CDF that they stand for. docs/format.md specifies both.

No other kernel checks an index, so `decode` refuses any bytes that could lead one astray. What it accepts can
be drawn and merged safely. Start with `encoding.py` for the bytes, and `render.py` for the CDF.
"""
