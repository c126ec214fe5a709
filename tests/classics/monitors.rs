//! What each discipline promises about signals.

use std::collections::VecDeque;
use std::time::Duration;

use fescue::sync::monitor::Discipline::{self, FifoMesa, Hoare, Mesa};
use fescue::sync::monitor::{Condition, Monitor, MonitorGuard};
use fescue::thread::{self, Priority, Scope, ScopedJoinHandle};
use testkit::on_each_runtime;

use crate::support::{
    BRIEF, assert_panics, cooperatively, panic_quietly, run_until_blocked, together, yield_until,
};

const A: Condition = Condition::named("a");
const B: Condition = Condition::named("b");
const NOT_EMPTY: Condition = Condition::named("not empty");
const NOT_FULL: Condition = Condition::named("not full");

type Log = Monitor<String>;

fn under_each_discipline(test: impl Fn(Discipline) + Sync) {
    on_each_runtime(|| [Mesa, FifoMesa, Hoare].into_iter().for_each(&test));
}

/// Starts a thread that waits on `condition` and goes on to `then`. Returns once it waits.
fn waiter<'s>(
    scope: &'s Scope<'s, '_>,
    log: &'s Log,
    condition: Condition,
    then: impl FnOnce(&mut MonitorGuard<String>) + Send + 's,
) -> ScopedJoinHandle<'s, ()> {
    let before = log.enter().waiters(condition);
    let handle = scope.spawn(move || {
        let mut log = log.enter();
        log.wait(condition);
        then(&mut log);
    });
    yield_until(|| log.enter().waiters(condition) > before);
    handle
}

#[test]
fn the_signaller_continues_under_mesa_and_waits_under_hoare() {
    under_each_discipline(|discipline| {
        let log = Log::new(discipline, String::new());
        thread::scope(|s| {
            waiter(s, &log, A, |log| log.push('w'));
            let mut log = log.enter();
            assert!(!log.signal(B), "conditions are distinct");
            assert!(log.signal(A));
            log.push('s');
        });
        assert_eq!(log.into_inner(), if discipline == Hoare { "ws" } else { "sw" });
    });
}

#[test]
fn hoare_signals_nest_like_calls() {
    on_each_runtime(|| {
        let log = Log::new(Hoare, String::new());
        thread::scope(|s| {
            waiter(s, &log, B, |log| log.push('.'));
            waiter(s, &log, A, |log| {
                log.push('[');
                log.signal(B);
                log.push(']');
            });
            let mut log = log.enter();
            log.push('(');
            log.signal(A);
            log.push(')');
        });
        assert_eq!(log.into_inner(), "([.])");
    });
}

#[test]
fn a_queued_newcomer_comes_after_both_waiter_and_signaller() {
    cooperatively(|| {
        for (discipline, expected) in [(FifoMesa, "swn"), (Hoare, "wsn")] {
            let log = Log::new(discipline, String::new());
            thread::scope(|s| {
                waiter(s, &log, A, |log| log.push('w'));
                let mut inside = log.enter();
                run_until_blocked(s, Priority::High, || log.enter().push('n'));
                inside.signal(A);
                inside.push('s');
            });
            assert_eq!(log.into_inner(), expected);
        }
    });
}

#[test]
fn signals_go_by_priority_except_under_fifo() {
    cooperatively(|| {
        thread::current().set_priority(Priority::Lowest);
        for (discipline, expected) in [(Mesa, "hl"), (FifoMesa, "lh"), (Hoare, "hl")] {
            let log = &Log::new(discipline, String::new());
            thread::scope(|s| {
                for (priority, mark) in [(Priority::Low, 'l'), (Priority::High, 'h')] {
                    run_until_blocked(s, priority, move || {
                        let mut log = log.enter();
                        log.wait(A);
                        log.push(mark);
                    });
                }
                log.enter().signal(A);
                yield_until(|| !log.enter().is_empty());
                log.enter().signal(A);
            });
            assert_eq!(*log.enter(), expected);
        }
    });
}

#[test]
fn a_fifo_waiter_keeps_its_seniority_when_it_waits_again() {
    on_each_runtime(|| {
        let log = Log::new(FifoMesa, String::new());
        thread::scope(|s| {
            waiter(s, &log, A, |log| {
                log.wait(A);
                log.push('1');
            });
            waiter(s, &log, A, |log| log.push('2'));
            (0..3).for_each(|_| assert!(log.enter().signal(A)));
        });
        assert_eq!(log.into_inner(), "12");
    });
}

#[test]
fn a_broadcast_resumes_each_present_waiter_once() {
    under_each_discipline(|discipline| {
        let log = Log::new(discipline, String::new());
        thread::scope(|s| {
            for _ in 0..3 {
                waiter(s, &log, A, |log| {
                    log.push('x');
                    log.wait(A);
                });
            }
            assert_eq!(log.enter().broadcast(A), 3);
            yield_until(|| log.enter().waiters(A) == 3);
            assert_eq!(*log.enter(), "xxx");
            assert_eq!(log.enter().broadcast(A), 3);
        });
    });
}

#[derive(Default)]
struct Buffer {
    items: VecDeque<u32>,
    made: u32,
    asked: u32,
}

/// Runs three producers and three consumers over two slots, and counts the gets whose item was not
/// the one that matched their order of arrival.
fn trade(discipline: Discipline, recheck: bool) -> u32 {
    let buffer = Monitor::new(discipline, Buffer::default()).with_invariant(|b| b.items.len() <= 2);
    let out_of_turn = Monitor::new(Mesa, 0);
    let wait = |buffer: &mut MonitorGuard<Buffer>, condition, stuck_at| {
        if recheck {
            buffer.wait_while(condition, |buffer| buffer.items.len() == stuck_at);
        } else if buffer.items.len() == stuck_at {
            buffer.wait(condition);
        }
    };
    together(6, |i| {
        for _ in 0..200 {
            let mut buffer = buffer.enter();
            if i % 2 == 0 {
                wait(&mut buffer, NOT_FULL, 2);
                buffer.made += 1;
                let item = buffer.made;
                buffer.items.push_back(item);
                buffer.signal(NOT_EMPTY);
            } else {
                buffer.asked += 1;
                let turn = buffer.asked;
                wait(&mut buffer, NOT_EMPTY, 0);
                let item = buffer.items.pop_front().expect("took from an empty buffer");
                *out_of_turn.enter() += u32::from(item != turn);
                buffer.signal(NOT_FULL);
            }
        }
    });
    assert!(buffer.into_inner().items.is_empty());
    out_of_turn.into_inner()
}

#[test]
fn under_hoare_if_is_enough() {
    on_each_runtime(|| assert_eq!(trade(Hoare, false), 0));
}

#[test]
fn under_fifo_the_kth_get_returns_the_kth_item() {
    on_each_runtime(|| assert_eq!(trade(FifoMesa, true), 0));
}

#[test]
fn under_mesa_while_delivers_every_item() {
    // `trade` makes the checks. Mesa promises nothing about turns.
    on_each_runtime(|| _ = trade(Mesa, true));
}

#[test]
fn a_wait_times_out_since_earlier_signals_are_forgotten() {
    under_each_discipline(|discipline| {
        let monitor = Monitor::new(discipline, ());
        let mut inside = monitor.enter();
        assert!(!inside.signal(A) && inside.broadcast(A) == 0);
        assert!(!inside.wait_timeout(A, Duration::ZERO) && !inside.wait_timeout(A, BRIEF));
        assert!(!inside.wait_while_timeout(A, BRIEF, |()| true));
        assert!(inside.wait_while_timeout(A, Duration::MAX, |()| false));
        assert_eq!(inside.waiters(A), 0);
        assert!(monitor.try_enter().is_none(), "a wait that timed out is inside again");
    });
}

#[test]
fn a_signal_that_races_with_a_timeout_is_received_exactly_if_it_was_sent() {
    under_each_discipline(|discipline| {
        let balance = Monitor::new(discipline, 0);
        together(4, |i| {
            for round in 0..100 {
                let mut balance = balance.enter();
                let change = match i {
                    0 => i32::from(balance.signal(A)),
                    _ => -i32::from(balance.wait_timeout(A, Duration::from_micros(round))),
                };
                let seen = *balance;
                thread::yield_now();
                *balance = seen + change;
            }
        });
        assert_eq!(balance.into_inner(), 0);
    });
}

#[test]
fn a_stray_unpark_neither_ends_a_wait_nor_lets_a_signalled_thread_in_early() {
    on_each_runtime(|| {
        let log = Log::new(FifoMesa, String::new());
        thread::scope(|s| {
            let waiter = waiter(s, &log, A, |log| log.push('w'));
            let pester = || {
                for _ in 0..20 {
                    fescue::park::unpark(waiter.thread());
                    thread::yield_now();
                }
            };
            pester();
            let mut log = log.enter();
            assert!(log.signal(A));
            pester();
            log.push('s');
        });
        assert_eq!(log.into_inner(), "sw");
    });
}

#[test]
fn a_waiter_that_panics_gives_the_monitor_back_to_its_signaller() {
    on_each_runtime(|| {
        let log = Log::new(Hoare, String::new());
        thread::scope(|s| {
            let doomed = waiter(s, &log, A, |_| panic_quietly());
            assert!(log.enter().signal(A));
            assert!(doomed.join().is_err());
        });
        assert!(log.try_enter().is_some());
    });
}

#[test]
fn waiting_leaves_an_outstanding_setpark_alone() {
    under_each_discipline(|discipline| {
        let monitor = Monitor::new(discipline, ());
        fescue::thread::scope(|s| {
            let mut inside = monitor.enter();
            s.spawn(|| monitor.enter().signal(A));
            let announced = fescue::park::setpark();
            inside.wait(A);
            assert!(!announced.cancel());
        });
    });
}

#[test]
#[cfg(debug_assertions)]
fn a_broken_invariant_panics_where_it_would_be_seen_and_frees_the_monitor() {
    under_each_discipline(|discipline| {
        let mut even = Monitor::new(discipline, 0).with_invariant(|n| n % 2 == 0);
        let mut breaks = |expected, step: fn(&mut MonitorGuard<i32>)| {
            assert_panics(expected, || {
                let mut number = even.enter();
                *number = 1;
                step(&mut number);
            });
            *even.get_mut() = 0;
            assert!(even.try_enter().is_some());
        };
        breaks("before leaving", |_| ());
        breaks("before waiting on 'a'", |number| _ = number.wait_timeout(A, BRIEF));
        let at_signal =
            if discipline == Hoare { "before signalling 'a'" } else { "before leaving" };
        breaks(at_signal, |number| _ = number.signal(A));
    });
}
