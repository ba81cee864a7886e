"""Run the chosen contests, and print their tables."""

import argparse
import sys

from benchmarks import speed
from benchmarks.report import table
from benchmarks.speed import in_duckdb, in_polars, in_python, of_pairs, processes, stored
from benchmarks.speed.measure import added_memory, isolated, race
from hq_sql.native.library import kernels

CONTESTS = (
    in_duckdb.CONTESTS
    | stored.CONTESTS
    | in_polars.CONTESTS
    | in_python.CONTESTS
    | of_pairs.CONTESTS
    | processes.CONTESTS
)
TIMES = (
    "Work",
    "Ours, ms",
    "Peer",
    "Peer, ms",
    "We are this many times as fast",
    "Target",
    "Our MB",
    "Peer's MB",
)


def verdict(target, met):
    return f"{round(target, 2):g}" + ("" if met else ", missed")


def milliseconds(seconds):
    return f"{seconds * 1e3:.{int(seconds < 0.01)}f}"


def time_rows(contests, rows, repeats, memory):
    for work, contest in contests.items():
        times, peaks = isolated(race, contest, rows, repeats)
        if memory and contest.memory:
            peaks = {name: isolated(added_memory, contest, rows, name) for name in times}
        megabytes = {name: f"{peaks[name]:.0f}" if memory and name in peaks else "" for name in times}
        ours = times.pop("hq")
        for peer, seconds in times.items():
            ratio, target = seconds / ours, (contest.targets or {}).get(peer)
            speeds = milliseconds(ours), peer, milliseconds(seconds), f"{ratio:.{2 if ratio >= 0.1 else 3}f}"
            aim = verdict(target, ratio >= target) if target else ""
            yield work, *speeds, aim, megabytes["hq"], megabytes[peer]


def memory_rows(limits, rows):
    for work, (measure, limit) in limits.items():
        megabytes = measure(rows)
        yield work, round(megabytes), verdict(limit, megabytes < limit)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=speed.__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--list", action="store_true", help="name the contests, and run none")
    parser.add_argument("--rows", type=int, default=10_000_000, help="all sizes are in proportion to this")
    parser.add_argument("--repeats", type=int, default=5, help="the most turns of a contestant")
    parser.add_argument("--no-memory", action="store_true")
    args = parser.parse_args()
    if args.rows < 10_000:
        parser.error("--rows must be at least 10000")
    memory = sys.platform == "linux" and not args.no_memory
    contests, limits = (
        {name: item for name, item in items.items() if any(word in name for word in args.words or [""])}
        for items in (CONTESTS, processes.MEMORY_LIMITS if memory else {})
    )
    if not contests and not limits:
        parser.error("no contest has such a word in its name: see --list")
    if args.list:
        print(*contests, *limits, sep="\n")
        return
    kernels()  # A checkout may have to rebuild them, which no contest should pay for.
    if contests:
        table(TIMES, time_rows(contests, args.rows, args.repeats, memory))
    if limits:
        table(["Work", "MB", "Target"], memory_rows(limits, args.rows))


if __name__ == "__main__":
    main()
