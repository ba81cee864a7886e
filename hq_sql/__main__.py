"""`python -m hq_sql`."""

from hq_sql.command.main import main

raise SystemExit(main())
