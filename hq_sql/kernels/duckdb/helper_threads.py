"""Combine or finish a batch of groups, with helper threads where DuckDB leaves its own idle.

For keys in a small range of integers, DuckDB scans on all its threads and then combines and finishes
every group on one. Helpers stand in for the others, and no more threads than the `threads` setting allows
run kernels at once. Without POSIX threads there are no helpers.
"""

from hq_sql.kernels.duckdb.buffering import FRAMED, SELECTING_COMBINED, combine_groups
from hq_sql.kernels.duckdb.groups import (
    Group,
    borrow_state,
    finish_pairs,
    group_cost,
    holds_pairs,
    new_state,
    prefetch_group,
)
from hq_sql.kernels.duckdb.linkage import callback
from hq_sql.kernels.duckdb.plans import Plan, shares
from hq_sql.kernels.duckdb.signals import interruption
from hq_sql.kernels.machine.instructions import (
    address,
    atomic_add,
    call_c,
    copy,
    free,
    global_words,
    lesser,
    malloc,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, Struct, export, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.machine.system import optional_function
from hq_sql.kernels.sketch.answers.direct import state_quantiles
from hq_sql.kernels.sketch.counting.accumulate import FIRST_BUFFER
from hq_sql.kernels.sketch.fitting.finish import finish
from hq_sql.kernels.sketch.format.encoding import is_empty_sketch
from hq_sql.kernels.sketch.work import Work, borrow, give_back, loans
from hq_sql.native.faults import Fault

FAIR_SHARE = 32_768  # Fewer rows than this take less time than a few starts of a thread.
STRIDE = 8  # Groups taken at once.


class Job(Struct):
    """Groups to combine into targets or, without targets, to finish."""

    taken: int  # This and the next are first, where atomics find them.
    written: int
    plan: int
    groups: Ints
    targets: Ints
    count: int
    most: int  # The rows that may wait in a target.
    fault: int
    quantiles: Doubles  # `plan.count` for each group.
    spans: Ints  # Each group's start in `sketches` and its size, which is zero for an empty one.
    sketches: Bytes


new_job = local(Job, zeroed=True)
_create, _join = optional_function("pthread_create"), optional_function("pthread_join")
_stand_in = global_words("hq_thread_starter")


@export
def start_helpers_with(create: int) -> None:
    """Put a function in the place of `pthread_create`, so that tests can count and refuse. 0 undoes it."""
    view(_stand_in(), Ints)[0] = create


@kernel
def finish_group(group: Group, feed: int, work: Work) -> int:
    """As `finish`, with size zero for a sketch of nothing. `work.bytes` must have room for a pair sketch."""
    if holds_pairs(group):
        return finish_pairs(group, work.bytes)
    state = new_state()
    fault = borrow_state(group, feed, state)
    size = -fault if fault else finish(state, work.bytes, work.finishing)
    return 0 if size > 0 and is_empty_sketch(work.bytes) else size


@kernel
def _do(job: Job, i: int, work: Work) -> int:
    plan, group = view(job.plan, Plan), view(job.groups[i], Group)
    prefetch_group(job.groups, i, job.count)
    if address(job.targets):
        prefetch_group(job.targets, i, job.count)
        return combine_groups(
            view(job.targets[i], Group), group, job.most, plan.threads <= 2, plan.detail, work
        )
    if plan.has_p:
        state, out = new_state(), job.quantiles + i * plan.count
        return borrow_state(group, plan.detail, state) or state_quantiles(
            state, shares(plan), plan.count, out, work.finishing, work.selecting
        )
    size = finish_group(group, plan.detail, work)
    if size < 0:
        return -size
    start = atomic_add(view(address(job), Ints) + 1, size)
    job.spans[2 * i], job.spans[2 * i + 1] = start, size
    copy(job.sketches + start, work.bytes, size)
    return 0


@kernel
def _take_some(job: Job, work: Work) -> bool:
    """Do the next groups, and tell whether to go on."""
    first = atomic_add(view(address(job), Ints), STRIDE)
    fault = interruption() if first % (8 * STRIDE) == 0 else 0
    for i in range(first, lesser(first + STRIDE, job.count)):
        fault = fault or _do(job, i, work)
    if fault:
        job.fault = fault
    return job.fault == 0 and first + STRIDE < job.count


@kernel
def _help(job: Job) -> int:
    """A helper thread. It leaves as soon as DuckDB's own threads want the cores."""
    work = borrow()
    while address(work) and loans() <= view(job.plan, Plan).threads and _take_some(job, work):
        pass
    give_back(work)
    return 0


_helper = callback(_help)


@kernel
def _order_matters(job: Job) -> bool:
    """Whether a target may come twice or be a source too, as in window frames."""
    sources, targets, last = job.groups, job.targets, job.count - 1
    for i in range(job.count):
        if (i and targets[i] <= targets[i - 1]) or targets[0] <= sources[i] <= targets[last]:
            return True
    return False


@kernel
def _is_of_frames(job: Job) -> bool:
    """Whether a target comes again straight away, or as a source, as only in a window."""
    sources, targets, again = job.groups, job.targets, False
    for i in range(1, job.count):
        again |= (targets[i] == targets[i - 1]) | (sources[i] == targets[i - 1])
    return again


@kernel
def _helpers_wanted(job: Job) -> int:
    idle, cost = view(job.plan, Plan).threads - loans(), 0
    if idle <= 0 or _create() == 0 or job.count <= STRIDE or (address(job.targets) and _order_matters(job)):
        return 0
    for i in range(0, job.count, STRIDE):  # A sample, since each look is a cache miss.
        cost += STRIDE * group_cost(view(job.groups[i], Group))
    return lesser(idle, cost // FAIR_SHARE - 1)


@kernel
def run_job(job: Job) -> int:
    """Do a job, and return its fault."""
    work, job.most = borrow(), SELECTING_COMBINED if view(job.plan, Plan).has_p else FIRST_BUFFER
    if address(job.targets) and _is_of_frames(job):
        job.most = FRAMED
    wanted, started = _helpers_wanted(job) if address(work) else 0, 0
    helpers = view(malloc(8 * wanted) if wanted > 0 else 0, Ints)
    create = view(_stand_in(), Ints)[0] or _create()
    for _ in range(wanted if address(helpers) else 0):
        started += call_c(create, (address(helpers + started), 0, _helper(), address(job))) & 0xFFFFFFFF == 0
    while address(work) and _take_some(job, work):
        pass
    for i in range(started):
        call_c(_join(), (helpers[i], 0))
    free(address(helpers))
    give_back(work)
    return job.fault if address(work) else Fault.MEMORY.value
