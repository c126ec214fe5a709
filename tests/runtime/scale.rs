//! What a runtime holds on to, and what it does when there is nothing to do. The benchmarks measure
//! how much; these check that it is bounded.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fescue::thread;
use testkit::{green_only, isolated, on_workers, status_kib, without_slices};

#[test]
fn short_threads_leave_nothing_behind() {
    if !green_only() {
        return;
    }
    isolated(|| {
        thread_local!(static OWNED: Vec<u8> = vec![1; 100]);
        let churn = |count| {
            thread::scope(|s| (0..count).for_each(|_| drop(s.spawn(|| OWNED.with(Vec::len)))));
            status_kib("VmRSS")
        };
        let (warm, after) = on_workers(2, || (churn(50_000), churn(500_000)));
        // A leak of even the task alone would be over 100 MiB.
        assert!(after < warm + (30 << 10), "{warm} KiB grew to {after} KiB");
    });
}

/// The most threads that are under way at once in a tree of 1,093, which `fork` builds. It is the
/// median of five trees, since a worker that stalls has its queue reordered.
fn widest_moment(fork: fn(&(dyn Fn() + Sync))) -> usize {
    fn node(depth: u32, fork: fn(&(dyn Fn() + Sync)), [begun, most]: [&AtomicUsize; 2]) {
        most.fetch_max(begun.fetch_add(1, SeqCst) + 1, SeqCst);
        if depth > 0 {
            fork(&|| node(depth - 1, fork, [begun, most]));
        }
        begun.fetch_sub(1, SeqCst);
    }
    let mut widths = [(); 5].map(|()| {
        let (begun, most) = (AtomicUsize::new(0), AtomicUsize::new(0));
        without_slices(|| node(6, fork, [&begun, &most]));
        most.into_inner()
    });
    widths.sort_unstable();
    widths[2]
}

#[test]
fn fork_and_join_goes_depth_first() {
    if !green_only() {
        return;
    }
    let by_join = widest_moment(|child| {
        thread::scope(|s| {
            [(); 3].map(|()| s.spawn(child)).into_iter().for_each(|h| h.join().unwrap())
        })
    });
    let by_scope =
        widest_moment(|child| thread::scope(|s| (0..3).for_each(|_| drop(s.spawn(child)))));
    // One path takes 7, and breadth first takes 365.
    assert_eq!((by_join, by_scope), (7, 7));
}

/// How often the runtime's own OS threads have been switched to.
fn runtime_switches() -> u64 {
    let switches = |status: String| -> u64 {
        let counts = status
            .lines()
            .filter(|line| line.contains("ctxt_switches") && status.contains("Name:\tfescue-"));
        counts.map(|line| line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()).sum()
    };
    let tasks = std::fs::read_dir("/proc/self/task").unwrap();
    tasks
        .filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("status")).ok())
        .map(switches)
        .sum()
}

#[test]
fn an_idle_runtime_makes_no_wake_ups() {
    if !green_only() {
        return;
    }
    isolated(|| {
        let parked = thread::spawn(thread::park);
        let sleeping = thread::spawn(|| thread::sleep(Duration::from_secs(100_000)));
        let blocked = thread::spawn(|| unsafe { libc::pause() });
        // Anything periodic, down to one wake-up a second, keeps this going until the watchdog.
        let mut before = 0;
        while before == 0 || runtime_switches() != before {
            before = runtime_switches();
            std::thread::sleep(Duration::from_millis(1100));
        }
        assert!(!parked.is_finished() && !sleeping.is_finished() && !blocked.is_finished());
    });
}
