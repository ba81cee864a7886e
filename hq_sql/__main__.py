"""`python -m hq_sql`."""

from hq_sql.cli import main

raise SystemExit(main())
