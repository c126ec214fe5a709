//! Every number that trades one cost against another, with the reason for its value.
//!
//! Limits that the kernel, glibc or a format fixes stand where they are used, and so do the rules
//! of exploration, which replay strings depend on.

// Without green threads only a few are used.
#![cfg_attr(not(green), allow(dead_code))]

use crate::sys::Nanos;

const MICROSECOND: Nanos = 1_000;
const MILLISECOND: Nanos = 1_000_000;

// Defaults of the settings.

/// Short beside what a person or a network peer notices, and long beside a preemption's cost.
pub(crate) const DEFAULT_SLICE: Nanos = MILLISECOND;

// Run queues and the policy.

/// Large enough that overflow is rare, and small enough that the ring stays in the cache.
pub(crate) const RING_SIZE: usize = 256;
/// The most threads that a worker takes for one taking of a queue's lock.
pub(crate) const BATCH: usize = 32;
/// How often a busy worker checks its timers and polls. A prime, so that it does not fall into
/// step with a program's own rhythm.
pub(crate) const SWITCHES_PER_POLL: u64 = 61;
/// A woken thread may have to wait for five quanta, which should be well under two slices. A
/// preemption in every other quantum costs a few percent.
pub(crate) const QUANTA_PER_SLICE: Nanos = 4;
/// A thread that has never been timed is expected to run for this fraction of a quantum, so that a
/// crowd of such threads cannot delay the woken for long.
pub(crate) const FIRST_BURSTS_PER_QUANTUM: Nanos = 16;
/// How many spawns away from a woken thread one still begins as woken: an acceptor's handler, and the
/// helpers of that. Without a limit, threads that each spawn a successor would keep the level.
pub(crate) const WOKEN_GENERATIONS: u8 = 2;
/// Such children go before other woken threads for this fraction of each slice. A wait spans two slices
/// at most, so they add a quantum of work to it.
pub(crate) const SLICE_PER_OVERTAKING: Nanos = 2 * QUANTA_PER_SLICE;
/// A thread's expected burst moves this fraction of the way to each new one. So short runs between
/// long ones do not hide those, and one slow run is soon forgotten.
pub(crate) const BURST_SMOOTHING: Nanos = 4;
/// How often a worker that runs woken threads reads its processor time. That costs under 1% at the
/// default slice, and a burst is overstated by at most this fraction of a quantum.
pub(crate) const CHECKPOINTS_PER_QUANTUM: Nanos = 8;
/// After this many slices of other normal threads, expired threads get one: a third of a worker.
pub(crate) const SLICES_BEFORE_EXPIRED: u32 = 2;
/// How many slices a chain gets in which threads finish. That is a fork-join computation, and each
/// time that it is cut, another of its branches begins and needs stacks of its own.
pub(crate) const FORK_JOIN_SLICES: u32 = 8;
/// How long threads wait behind higher priorities before they get a slice.
pub(crate) const STARVATION_TIME: Nanos = 50 * MILLISECOND;
/// The fewest slices that they wait, so that priorities still matter when slices are long.
pub(crate) const STARVATION_SLICES: u32 = 8;
/// Bounds the search for a scope's next thread. A wider scope is served in the order of arrival.
pub(crate) const WIDEST_DEPTH_FIRST_SCOPE: usize = 16;
/// A thread that keeps yielding with nobody to yield to waits for something elsewhere. Every so
/// many times, its worker steals, or lets another OS thread have the processor.
pub(crate) const FUTILE_YIELDS: u64 = 16;

// Stealing.

/// How long a worker searches before it sleeps: about what it costs to sleep and be woken.
pub(crate) const SEARCH_TIME: Nanos = 30 * MICROSECOND;
/// A lone worker searches that long after so many short sleeps in a row. Independent clients seldom
/// make such a series, so their server wastes a search on few requests.
pub(crate) const SHORT_SLEEPS_BEFORE_SEARCH: u32 = 8;
/// A single waiting thread is left this long to its own worker, which has usually just woken or
/// spawned it and is about to run it, with its data in the cache.
pub(crate) const STEAL_DELAY: Nanos = 4 * MICROSECOND;
/// The pause between two passes over the other workers, each of which takes cache lines from them.
pub(crate) const SEARCH_PAUSE: Nanos = MICROSECOND;
/// A worker that is ready to sleep again sooner, its search included, cost more to wake than it gave.
pub(crate) const WORTH_A_WAKE: Nanos = 100 * MICROSECOND;
/// Work that runs out sooner did not repay the cache misses of moving it.
pub(crate) const WORTH_A_STEAL: Nanos = 10 * MICROSECOND;
/// A thief gives up after this many such steals in a row.
pub(crate) const POOR_STEALS: u32 = 4;
/// How often a worker whose helper was woken in vain tries again.
pub(crate) const HELP_RETRY_PERIOD: Nanos = 5 * MILLISECOND;

// The monitor.

/// The longest time between two scans, which bounds how long a blocked worker goes unnoticed.
pub(crate) const LONGEST_SCAN_PERIOD: Nanos = MILLISECOND;
/// The shortest, so that a stream of timers does not keep the monitor on a processor. It is also how
/// long a thread gets to leave libc before it is signalled again.
pub(crate) const SHORTEST_SCAN_PERIOD: Nanos = 40 * MICROSECOND;
/// After a woken thread has had to be preempted for another, scans come each quantum for this long. If
/// such runs are rarer, too few threads wait behind them to show in the 99th percentile.
pub(crate) const LONG_RUN_MEMORY: Nanos = 100 * MILLISECOND;
/// More than a scan takes from a worker whose processor the monitor shares. A worker that has been
/// off its processor for less is not looked up in `/proc`. That keeps scans so short that the kernel
/// runs the monitor as soon as it wakes, and not milliseconds later.
pub(crate) const SCAN_OVERHEAD: Nanos = 250 * MICROSECOND;
/// A worker counts as blocked when it is found asleep twice, this far apart: longer than most page
/// faults and waits for a kernel lock.
pub(crate) const BLOCKED_AFTER: Nanos = 100 * MICROSECOND;
/// A thread that computes for this long past its slice without being preempted, as on a stack of its
/// own or with the signal blocked, is treated as blocked.
pub(crate) const UNPREEMPTIBLE_AFTER: Nanos = 5 * MILLISECOND;
/// Starting an OS thread takes a tenth of this, so the spawner is then probably waiting for the
/// allocator's lock, and futex waits on blocked workers are preempted.
pub(crate) const SPAWNER_SLOW_AFTER: Nanos = 2 * MILLISECOND;
/// No crowded machine explains this long, so other blocking calls are preempted too.
pub(crate) const SPAWNER_STUCK_AFTER: Nanos = 200 * MILLISECOND;
/// By now the program would hang, so any call is interrupted, although it then fails with `EINTR`.
pub(crate) const SPAWNER_HUNG_AFTER: Nanos = 1_000 * MILLISECOND;
/// How often the monitor scans while every worker is blocked for good and no spare is to be had.
pub(crate) const IDLE_SCAN_PERIOD: Nanos = 64 * MILLISECOND;
/// A thread inside libc may hold one of its locks, so its preemption is refused this often in one
/// run. After that it is preempted anyway, or a loop around `memcpy` could keep its worker for ever.
pub(crate) const REFUSALS_IN_LIBC: u8 = 2;

// Spares.

/// So many are started as soon as they are needed: far below the usual limits on OS threads, and
/// more than a disk's queue holds. A power of two.
pub(crate) const EAGER_SPARES: usize = 512;
/// How long no blocked worker must have come back before those double, which a woken thread can
/// afford to wait. Each further doubling takes four times as long.
pub(crate) const STALL_BEFORE_DOUBLING: Nanos = 250 * MICROSECOND;
/// How soon the system is asked again after it has refused an OS thread.
pub(crate) const REFUSAL_RETRY: Nanos = 250 * MILLISECOND;
/// How long a call puts off blocking a worker for which no spare comes. Thousands of busy threads
/// each get a slice meanwhile.
pub(crate) const LONGEST_WAIT_FOR_SPARE: Nanos = 5_000 * MILLISECOND;
/// A hand-off is remembered for [`STARVATION_TIME`], which the monitor counts down in so many steps.
pub(crate) const BLOCKING_MEMORY: u8 = 4;
/// About the processor time of a hand-off and of starting a disk's work.
pub(crate) const HAND_OFF_COST: Nanos = 50 * MICROSECOND;
/// So many times the number of workers may be awake beyond the target, until the monitor's next scan,
/// by coming back from calls. Most block again at once, and to sleep first would double their cost.
pub(crate) const RETURN_SLACK: u32 = 4;
/// A call that returns sooner has not waited for a device, and was not worth a hand-off.
pub(crate) const BRIEF_CALL: Nanos = 15 * MICROSECOND;
/// Slower than any copy from the cache, and faster than most devices.
pub(crate) const BYTES_COPIED_PER_NANO: Nanos = 2;
/// Extra workers are added while all use less of their processors than this, and dismissed while they
/// use more than that. The rest is the monitor's and the kernel's.
pub(crate) const GROW_BELOW_PERCENT: Nanos = 80;
pub(crate) const SHRINK_ABOVE_PERCENT: Nanos = 92;
/// Each step changes the number of awake workers by this fraction: tenfold in a dozen steps.
pub(crate) const EXTRA_WORKER_STEPS: u32 = 5;
/// Calls so long that this many leave processors unused are long enough for a hand-off each.
pub(crate) const MOST_EXTRA_WORKERS: u32 = 256;
/// How long a worker sleeps before a spare exits.
pub(crate) const KEEP_ALIVE: Nanos = 50 * MILLISECOND;
/// One that could not exit yet tries again at doubling intervals, up to this.
pub(crate) const LONGEST_KEEP_ALIVE: Nanos = 1_000 * MILLISECOND;

// Timers and I/O.

/// Among many timers, one may fire late by this fraction of its length, so that a worker wakes once
/// for a group. Beyond the longest, larger groups would save nothing more.
pub(crate) const WAIT_PER_SLACK: Nanos = 32;
pub(crate) const LONGEST_SLACK: Nanos = MILLISECOND;
/// Bounds how long a timer wheel's lock is held; the rest fire at the next call.
pub(crate) const TIMERS_FIRED_AT_ONCE: usize = 128;
/// The most events taken from epoll in one system call, so that they fit in a worker's ring.
pub(crate) const EVENTS_PER_POLL: usize = RING_SIZE / 2;
/// Descriptors are numbered densely, so up to this many have a list of waiters to themselves.
pub(crate) const POLLER_LISTS: usize = 1 << 14;
/// Contended files that share one of these slots wake all their waiters at each event. Only the
/// slots in use take memory.
pub(crate) const LEADER_SLOTS: usize = 1 << WAIT_TABLE_BITS;
/// No event says that a traced child has stopped, so a wait for a child looks again after this long,
/// and then after sixteen times as long each time.
pub(crate) const FIRST_CHILD_RECHECK: Nanos = 1 << 20;
/// Waits for children take at most one in so many of the descriptors that the process may have.
pub(crate) const DESCRIPTORS_PER_PIDFD: u64 = 8;
/// A wait that gets none ends late by at most this fraction of its length, or by the longest pause.
/// Thousands of long waits then take about 1% of a processor.
pub(crate) const CHILD_POLL_FRACTION: Nanos = 4;
pub(crate) const LONGEST_CHILD_POLL: Nanos = 1 << 30;
/// Starting a process is nearly all computation, so more at once would be no faster.
pub(crate) const STARTS_PER_PROCESSOR: u32 = 4;
/// If none of those has ended for this long, they are waiting for something, and others go ahead.
pub(crate) const STARTS_STALLED_AFTER: Nanos = 500 * MILLISECOND;
/// Where no event says when to try a call again, the pauses double from about what a lost race
/// needs to settle, to where a stalled thread costs next to nothing.
pub(crate) const FIRST_IO_PAUSE: Nanos = 16 * MICROSECOND;
pub(crate) const LONGEST_IO_PAUSE: Nanos = 64 * MILLISECOND;

// Stacks.

/// The most address space that one mapping takes for stacks not yet needed.
pub(crate) const LARGEST_SLAB: usize = 256 << 20;
/// Slabs double from this, so that a small program maps little and a large one seldom.
pub(crate) const FEWEST_STACKS_IN_A_SLAB: usize = 8;
/// What stacks leave over, so that running threads can still allocate once `spawn` fails: so much for
/// each stack or spare, up to the most. A few threads then need hardly more than on std.
pub(crate) const RESERVED_PER_THREAD: usize = 64 << 10;
pub(crate) const RESERVED_ADDRESS_SPACE: usize = 160 << 20;
pub(crate) const RESERVED_MAPPINGS: usize = 1500;
/// So many stacks get a guard that is a mapping, even where there are markers. That is slower, and takes two mappings.
pub(crate) const STACKS_IN_CORES: usize = 4096;
/// How many different offsets the tops of stacks have, a cache line apart. More would push the
/// first frames of a thread onto a third page.
pub(crate) const CACHE_COLOURS: usize = 8;
/// How much of a free stack stays in memory: what most threads touch.
pub(crate) const KEPT_WHEN_TRIMMED: usize = 8 * 1024;
/// An adopted thread that has lived so long may have gone deep, and hardly notices a system call.
pub(crate) const TRIM_JOINABLE_AFTER: Nanos = 50_000;
/// A free stack that has not been used for so long gives its memory back. A program whose bursts come
/// less often makes new stacks for each, as it would OS threads.
pub(crate) const RECLAIM_PERIOD: Nanos = 400 * MILLISECOND;
/// So many free stacks of a size are only trimmed: a few megabytes, with their `malloc` caches.
pub(crate) const KEPT_STACKS: usize = 256;
/// How many are unmapped at a time, which keeps other threads from mapping for a few milliseconds.
pub(crate) const RELEASE_BATCH: usize = 512;
/// After so many, the heap is trimmed too. That takes the allocator's locks for a moment.
pub(crate) const TRIM_HEAP_FROM: usize = 256;
/// A worker keeps this many free stacks of a size: enough for a typical burst of spawns.
pub(crate) const STACK_CACHE_LIMIT: usize = 256;
/// How many stacks move between a worker's cache and the pool for one taking of the lock.
pub(crate) const STACK_TRANSFER: usize = 64;
/// With this many threads yet to begin, a parent that finds no free stack lets them run first.
/// Short threads then hand their stacks back, and a new stack is some fifty times dearer than a spawn.
pub(crate) const SPAWN_BACKLOG: usize = 128;
/// How long an OS thread waits for such a backlog to run.
pub(crate) const SPAWN_BACKLOG_WAIT: Nanos = 100 * MICROSECOND;
/// How long a spawn that would be refused waits for other workers' free stacks. A crowded kernel runs
/// each by then, but one whose thread only computes never answers.
pub(crate) const LONGEST_RECALL: Nanos = 50 * MILLISECOND;
/// The stack of the runtime's own OS threads, which run only its loops and signal handlers.
pub(crate) const RUNTIME_THREAD_STACK: usize = 512 * 1024;

// Waiting.

/// Covers a critical section that misses the cache a few times.
pub(crate) const SPIN_LOCK_SPINS: u32 = 100;
/// Lets a holder run that the kernel has preempted.
pub(crate) const SPIN_LOCK_YIELDS: u32 = 100;
/// A yield does nothing for a holder of lower kernel priority, so in the end the waiter sleeps.
pub(crate) const SPIN_LOCK_SLEEP: Nanos = 50 * MICROSECOND;
/// A thread that is woken from a futex this often, only to wait there again, runs before its waker
/// goes on.
pub(crate) const FUTILE_WAKES_PER_YIELD: u32 = 4;
/// A thread that only receives looks the same. If its waker still holds a lock, the yield wastes a
/// few microseconds, so a waker does it no more often than this.
pub(crate) const WAKER_YIELD_INTERVAL: Nanos = 200 * MICROSECOND;
/// Where the waker cannot switch to that thread, it pauses, and so far more rarely. The pause is
/// about twice what it takes to wake an OS thread.
pub(crate) const FUTILE_WAKES_PER_PAUSE: u32 = 256;
pub(crate) const WAKER_PAUSE: Nanos = 100 * MICROSECOND;
/// The table of waits by address has 128 KiB of buckets, of which only those in use are touched.
pub(crate) const WAIT_TABLE_BITS: u32 = 13;

// Inspection.

/// Where the kernel refuses a barrier on all threads, an inspector waits this long instead. A processor
/// holds a store back for a few microseconds at most.
pub(crate) const STORES_VISIBLE_AFTER: Nanos = MILLISECOND;
/// Soon enough for a person who watches a program hang.
pub(crate) const DEADLOCK_CHECK_INTERVAL: Nanos = 250 * MILLISECOND;
/// How soon to try again after a deadlock check that another thread got in the way of.
pub(crate) const DEADLOCK_CHECK_RETRY: Nanos = 50 * MILLISECOND;
/// A check takes longer the more threads there are. Pausing this many times as long afterwards
/// keeps it to a fiftieth of one processor.
pub(crate) const DEADLOCK_CHECK_PAUSE_FACTOR: Nanos = 50;
/// How long a wait inside a deadlock check lasts before it tests its condition again.
pub(crate) const NESTED_WAIT: Nanos = MILLISECOND;
/// How often the trace buffers are emptied.
pub(crate) const TRACE_INTERVAL: Nanos = 10 * MILLISECOND;
/// The events of a worker that does nothing but switch for that long, or nearly.
pub(crate) const TRACE_BUFFER: usize = 1 << 17;
