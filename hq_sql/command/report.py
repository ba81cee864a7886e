"""`hq-sql report`: one HTML file of a summary or a comparison."""

from __future__ import annotations

import warnings
from argparse import Namespace
from pathlib import Path

from hq_sql import __version__
from hq_sql.command.reading import reading_options, side_conditions
from hq_sql.summaries import stored
from hq_sql.summaries.comparison import Question
from hq_sql.summaries.opening import open_sides, open_source
from hq_sql.summaries.report import LABEL_WIDTH, REPORTED_QUANTILES, report_data
from hq_sql.summaries.table import Grouping
from hq_sql.views import page
from hq_sql.views.text import printable, shortened

DEFAULT_CONFIDENCE = 0.95


def _source(paths: list[str], conditions: list[str | None]) -> str:
    """A side in words. The report is for sending, so it leaves out the folders above each path."""
    names = [Path(path).name or path for path in paths]
    listed = ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if names[3:] else "")
    where = [f"({c})" if sum(map(bool, conditions)) > 1 else c for c in conditions if c]
    text = " where ".join([listed, " AND ".join(where)] if where else [listed])
    return shortened([printable(text)], 4 * LABEL_WIDTH)[0]


def run(args: Namespace, grouping: Grouping) -> None:
    if args.output.suffix.lower() not in (".html", ".htm"):  # Nor can it then replace the data.
        raise ValueError(f"-o writes a web page, so its name must end in .html, unlike {args.output}")
    conditions, options = side_conditions(args), reading_options(args)
    compared = bool(args.against) or None not in conditions
    if not compared and (any(conditions) or args.confidence is not None):
        raise ValueError("a comparison needs --against, or both --where-a and --where-b")
    confidence = DEFAULT_CONFIDENCE if args.confidence is None else args.confidence
    question = Question("ks", args.quantiles or REPORTED_QUANTILES, confidence).checked()
    paths = [args.against or args.paths, args.paths] if compared else [args.paths]
    with stored.replacing(args.output) as draft:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            if compared:
                sides = list(open_sides(paths[0], paths[1], grouping, options, conditions))
            else:
                sides = [open_source(args.paths, grouping, options)]
            data = report_data(sides, grouping, question)
        notes = list(dict.fromkeys(printable(note.message) for note in caught))
        sources = [_source(own, [*(args.where or []), c]) for own, c in zip(paths, conditions, strict=False)]
        data |= {"sources": sources, "notes": notes, "version": __version__}
        draft.write_bytes(page.html(data).encode())
    for note in caught:
        warnings.warn(note.message, stacklevel=1)
    found = f": {data['changed']:,} of {data['total']:,} groups changed" if compared else ""
    print(f"Wrote {printable(args.output)}{found}")
