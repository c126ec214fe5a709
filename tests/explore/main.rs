//! Schedule exploration.

mod bugs;
mod cancellation;
mod classics;
mod coexistence;
mod primitives;
mod programs;
mod replay;
mod stories;
mod strategies;
mod time;
mod verdicts;

use fescue::explore::{Coverage, Exhaustive, Explorer, Failure, FailureKind, Report};
use fescue::thread;

/// Runs `test` under a watchdog, if anything can be explored on this back end.
fn exploring(test: impl FnOnce()) {
    if testkit::green_only() {
        testkit::watchdog(test);
    }
}

/// Explores with the default settings, which must find a failure of this kind.
#[track_caller]
fn fails(kind: FailureKind, program: impl Fn() + Send + Sync + 'static) -> Failure {
    let failure = Explorer::new().run(program).unwrap_err();
    println!("{failure}");
    assert_eq!(failure.kind(), kind);
    failure
}

#[track_caller]
fn passes_up_to(preemptions: usize, program: impl Fn() + Send + Sync + 'static) -> Report {
    let report = Explorer::new().strategy(Exhaustive::up_to(preemptions)).run(program).unwrap();
    println!("{report}");
    assert_ne!(report.coverage(), Coverage::Sample);
    report
}

#[track_caller]
fn always_passes(program: impl Fn() + Send + Sync + 'static) {
    assert_eq!(passes_up_to(usize::MAX, program).coverage(), Coverage::All);
}

/// Runs the first part on the calling thread, and each of the others on a new one.
fn together(parts: &[&(dyn Fn() + Sync)]) {
    thread::scope(|s| {
        parts[1..].iter().for_each(|part| drop(s.spawn(part)));
        parts[0]();
    });
}
