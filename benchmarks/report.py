"""Markdown tables, as the docs hold them."""


def table(header, rows):
    """Print a table, each row as soon as it is ready."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def percent(share):
    """To two or three figures, and three decimals at most."""
    return f"{100 * share:,.{3 if share < 0.001 else 2 if share < 0.02 else 1 if share < 0.1 else 0}f}"
