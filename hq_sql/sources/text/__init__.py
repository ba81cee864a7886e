"""The readers of text: CSV and aligned columns, JSON Lines, and labelled lines (LTSV, logfmt).

Each splits a file into blocks of text cells, and `cells.TextTable` makes a part of those. It settles the
types from the first block and checks every later cell, so it can name the row of each fault. Start there.

A large plain file is first given to DuckDB's own reader, which is several times as fast (`direct`). That
read must give the same rows as the careful one or else fail, whereupon the careful one takes over.
"""
