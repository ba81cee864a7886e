"""The SQL that sketches Prometheus' buckets by group, and names the group whose counts are wrong."""

from __future__ import annotations

from hq_sql.native.faults import MESSAGES, REFUSALS, Fault, Refusal
from hq_sql.sources.part import Wanted
from hq_sql.sources.quoting import literal
from hq_sql.summaries.selection import OURS

_ROUNDING = 1e-9  # A smaller fall is left for the aggregate to judge.


def sketch_edges(edges: str, wanted: Wanted, *, checksums: bool) -> str:
    """A summary's query, from one with the same columns that has a row for each group and upper edge.

    In the place of the sketch, `edges` has that edge as `v0` and the sum of its counts as `total`.
    """
    keys = [f"k{i}" for i in range(len(wanted.texts))]
    flags = ["chosen"] * checksums + ["bad"] * wanted.skip_bad_rows
    named = (
        f"{literal(f'{name} = ')}, coalesce(k{i}::VARCHAR, 'null')" for i, name in enumerate(wanted.texts)
    )
    where = literal(OURS) + (", 'for ', " + ", ' and ', ".join(named) + ", ', '" if keys else "")
    before, after = map(literal, REFUSALS[Refusal.FALLING_COUNT].split("{}"))
    checked = f"""CASE
        WHEN known IS NULL THEN NULL
        WHEN known < max(known) OVER so_far * (1 - {_ROUNDING})
            THEN error(concat({where}, {before}, if(isinf(v0), '+Inf', printf('%.12g', v0)), {after}))
        WHEN NOT bool_or(v0 = 'inf'::DOUBLE AND known IS NOT NULL) OVER whole
            THEN error(concat({where}, {literal(MESSAGES[Fault.NO_LAST_BUCKET])}))
        ELSE known END"""
    partition = f"PARTITION BY {', '.join(keys + flags)}" if keys + flags else ""
    rows = f"""SELECT *, {checked} AS count
        FROM (SELECT *, if(v0 IS NULL OR isnan(v0), NULL, total) AS known FROM ({edges}))
        WINDOW whole AS ({partition}), so_far AS ({partition} ORDER BY v0 ASC)"""
    columns = [*keys, "hermite_bucket_sketch(v0, count)", "sum(n)::BIGINT AS n", "min(note) AS note"]
    columns += ["sum(checked) AS checked", "chosen"] * checksums
    columns += ["bad", "sum(bad_rows)::BIGINT AS bad_rows", 'min("first") AS first'] * wanted.skip_bad_rows
    return f"SELECT {', '.join(columns)} FROM ({rows}) GROUP BY ALL"
