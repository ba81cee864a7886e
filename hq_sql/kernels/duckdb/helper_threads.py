"""Combine or finish a batch of states, with helper threads where DuckDB leaves its own idle.

For keys in a small range of integers, DuckDB scans on all its threads and then combines and finishes
every group on one. Its callbacks are not told the `threads` setting. So each state notes the threads that
it came from, and no more than that many run kernels at once.
"""

from hq_sql.kernels.machine.instructions import (
    address,
    atomic_add,
    call_c,
    clear,
    copy,
    count_bits,
    global_words,
    lesser,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Ints, Struct, export, kernel
from hq_sql.kernels.sketch.finish import finish
from hq_sql.kernels.sketch.merge import add_state
from hq_sql.kernels.sketch.state import State, Work, borrow, give_back, loans
from hq_sql.kernels.sketch.totals import whole_weight
from hq_sql.native.constants import MAX_BYTES
from hq_sql.native.faults import Fault

MAX_THREADS = 61  # A prime, so that evenly spaced thread ids get different bits.
FAIR_SHARE = 32  # Fewer states than this are not worth starting a thread for.


class Threads(Struct):
    """The addresses of three POSIX functions and of `crew_help`, or zeros where there are none."""

    current: int
    create: int
    join: int
    routine: int


class Group(Struct):
    """An aggregate's memory for one group."""

    state: State  # First, so that the address of a group is that of its state.
    makers: int  # A bit for each thread that it came from.
    is_target: bool


class Job(Struct):
    """Groups to combine into targets or, without targets, to finish."""

    taken: int  # First, where atomics find it.
    groups: Ints
    targets: Ints
    count: int
    threads: int
    fault: int
    sizes: Ints  # Of the sketches: zero for an empty one.
    sketches: Bytes  # MAX_BYTES apart.


THREADS_BYTES, GROUP_BYTES, JOB_BYTES = Threads.nbytes, Group.nbytes, Job.nbytes
thread_words = global_words("hq_threads")


@export
def crew_bind(table: Ints) -> None:
    copy(view(thread_words(), Threads), table, THREADS_BYTES)


@kernel
def start_group(group: Group) -> None:
    clear(group, GROUP_BYTES)
    current = view(thread_words(), Threads).current
    group.makers = 1 << (call_c(current, (0,)) >> 4) % MAX_THREADS if current else 0


@kernel
def _do(job: Job, i: int, work: Work) -> int:
    state = view(job.groups[i], Group).state
    if address(job.targets):
        return add_state(view(job.targets[i], Group).state, state, work)
    size = finish(state, work)
    if size < 0:
        return -size
    job.sizes[i] = size if whole_weight(work.result.totals) > 0.0 else 0
    copy(job.sketches + i * MAX_BYTES, work.bytes, size)
    return 0


@kernel
def _take_one(job: Job, work: Work) -> bool:
    """Do the next group, and tell whether to go on."""
    i = atomic_add(view(address(job), Ints), 1)
    fault = _do(job, i, work) if i < job.count else 0
    if fault:
        job.fault = fault
    return i < job.count and fault == 0


@export
def crew_help(job: Job) -> int:
    """A helper thread. It leaves as soon as DuckDB's own threads want the cores."""
    work = borrow()
    while address(work) and loans() <= job.threads and _take_one(job, work):
        pass
    give_back(work)
    return 0


@kernel
def _order_matters(job: Job) -> bool:
    """Whether a target comes twice or is also a source, as in window frames."""
    tangled = False
    for i in range(job.count):
        target = view(job.targets[i], Group)
        tangled, target.is_target = tangled or target.is_target, True
    for i in range(job.count):
        tangled |= view(job.groups[i], Group).is_target
    for i in range(job.count):
        view(job.targets[i], Group).is_target = False
    return tangled


@kernel
def _count_threads(job: Job) -> int:
    """How many threads the groups came from. Targets take over their sources' notes."""
    makers = 0
    for i in range(job.count):
        group = view(job.groups[i], Group)
        if address(job.targets):
            view(job.targets[i], Group).makers |= group.makers
            group = view(job.targets[i], Group)
        makers |= group.makers
    return count_bits(makers)


@kernel
def job_bytes(count: int, finishing: bool) -> int:
    return JOB_BYTES + 8 * MAX_THREADS + finishing * count * (8 + MAX_BYTES)


@kernel
def run_job(job: Job, groups: Ints, targets: Ints, count: int) -> int:
    """Do a job in `job_bytes` of memory, and return its fault. Null `targets` mean to finish."""
    work = borrow()
    if address(job) == 0 or address(work) == 0:
        give_back(work)
        return Fault.MEMORY
    api, helpers = view(thread_words(), Threads), view(address(job) + JOB_BYTES, Ints)
    job.groups, job.targets, job.count, job.taken, job.fault = groups, targets, count, 0, 0
    job.sizes = helpers + MAX_THREADS
    job.sketches = view(address(job.sizes + count), Bytes)
    job.threads, started = _count_threads(job), 0
    wanted = lesser(job.threads - loans(), count // FAIR_SHARE - 1)
    if wanted > 0 and not (address(targets) and _order_matters(job)):
        for _ in range(wanted):
            failed = call_c(api.create, (address(helpers + started), 0, api.routine, address(job)))
            started += failed & 0xFFFFFFFF == 0
    while _take_one(job, work):
        pass
    for i in range(started):
        call_c(api.join, (helpers[i], 0))
    give_back(work)
    return job.fault
