"""How text spells a number, or the lack of one."""

MISSING = ["", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil", "\\n"]
MISSING += ["-", "--", "\N{EN DASH}", "\N{EM DASH}"]
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"  # A plain one.
CODE = r"^(?:0\d|\+)"  # The start of a number that DuckDB reads as text.
