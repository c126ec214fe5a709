//! A verdict says only what is true.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fescue::explore::atomic::{AtomicBool, AtomicU32};
use fescue::explore::{self, Coverage, Exhaustive, Explorer, FailureKind};
use fescue::sync::{Mutex, channel};
use fescue::thread;
use testkit::isolated;

use crate::coexistence::disturbed_by;
use crate::{exploring, fails, together};

fn gives_up_after(looks: usize) {
    let ready = AtomicBool::new(false);
    together(&[&|| assert!((0..looks).any(|_| ready.load(SeqCst))), &|| ready.store(true, SeqCst)]);
}

#[test]
fn a_loop_that_ends_by_itself_is_let_run_to_its_end() {
    exploring(|| {
        for (looks, count) in [(3, 3), (17, 17), (5000, 40)] {
            let overfill = move || {
                let (sender, receiver) = channel::bounded(count - 1);
                thread::spawn(move || receiver.iter().count());
                (0..count).for_each(|item| sender.try_send(item).unwrap());
            };
            for failure in [
                fails(FailureKind::Panic, move || gives_up_after(looks)),
                fails(FailureKind::Panic, overfill),
            ] {
                assert!(failure.preemptions() == 0 && !failure.story().is_empty());
            }
        }
    });
}

#[test]
fn so_is_one_that_only_a_preemption_leads_to() {
    exploring(|| {
        let failure = fails(FailureKind::Panic, || {
            let lock = Mutex::new(());
            let hold = || drop((lock.lock(), AtomicBool::new(false).load(SeqCst)));
            together(&[&hold, &|| assert!((0..20).any(|_| lock.try_lock().is_ok()))]);
        });
        assert_eq!(failure.preemptions(), 1);
    });
}

#[test]
fn a_search_that_was_cut_says_so() {
    let spin = || {
        let ready = AtomicBool::new(false);
        together(&[&|| while !ready.load(SeqCst) {}, &|| ready.store(true, SeqCst)]);
    };
    let count = || {
        let counter = AtomicU32::new(0);
        let add = || (0..40).for_each(|_| _ = counter.fetch_add(1, SeqCst));
        together(&[&add, &add]);
    };
    exploring(|| {
        let report = explore::check(spin);
        assert!(
            report.coverage() == Coverage::All && report.to_string().contains("made to give way")
        );
        assert_eq!(
            Explorer::new().strategy(Exhaustive::up_to(1)).run(count).unwrap().coverage(),
            Coverage::UpToPreemptions(1)
        );
        assert!(!explore::check(|| crate::programs::lost_update(true)).to_string().contains(';'));
    });
}

#[test]
fn it_says_what_it_could_not_see() {
    exploring(|| {
        let on_stds_atomic = explore::check(|| {
            let counter = fescue::sync::atomic::AtomicU32::new(0);
            let add = || counter.store(counter.load(SeqCst) + 1, SeqCst);
            together(&[&add, &add]);
        });
        assert!(on_stds_atomic.to_string().contains("met at no visible operation"));
        let on_locks_of_their_own = explore::check(|| {
            let lock = || drop(Mutex::new(()).lock());
            together(&[&|| (), &lock, &lock, &lock]);
        });
        assert!(on_locks_of_their_own.to_string().contains("met at no visible operation"));
        let on_stds_lock = explore::check(|| {
            let lock = std::sync::Mutex::new(());
            let hold = || drop((lock.lock(), thread::yield_now()));
            together(&[&hold, &hold]);
        });
        assert!(on_stds_lock.to_string().contains("a lock that is not fescue's"));
    });
}

#[test]
fn state_that_is_left_in_statics_is_named_and_gets_no_story() {
    static LOCKS: [Mutex<()>; 2] = [const { Mutex::new(()) }; 2];
    static RUNS: AtomicUsize = AtomicUsize::new(0);
    let deadlock = || {
        together(&[&|| drop((LOCKS[0].lock(), LOCKS[1].lock())), &|| {
            drop((LOCKS[1].lock(), LOCKS[0].lock()))
        }])
    };
    let fail_from_second_run = || {
        together(&[&thread::yield_now, &thread::yield_now]);
        assert_eq!(RUNS.fetch_add(1, SeqCst), 0);
    };
    let the_same_beside_stds_lock = || {
        static RUNS: AtomicUsize = AtomicUsize::new(0);
        let lock = std::sync::Mutex::new(());
        let hold = || drop((lock.lock(), thread::yield_now()));
        together(&[&hold, &hold]);
        assert!(RUNS.fetch_add(1, SeqCst) < 2);
    };
    exploring(|| {
        for failure in [
            fails(FailureKind::Deadlock, deadlock),
            fails(FailureKind::Panic, fail_from_second_run),
            fails(FailureKind::Panic, the_same_beside_stds_lock),
        ] {
            assert_eq!((failure.story(), failure.replay_string()), ("", ""));
            assert!(failure.to_string().contains("state in a static"));
        }
    });
}

#[test]
fn a_lock_on_the_heap_that_an_outsider_holds_is_no_deadlock() {
    static LOG: LazyLock<Box<std::sync::Mutex<()>>> = LazyLock::new(Box::default);
    let nap = || std::thread::sleep(Duration::from_micros(200));
    let log = || (thread::yield_now(), drop(LOG.lock()), thread::yield_now()).0;
    exploring(|| {
        let is_met = |_: &()| {
            explore::check(move || together(&[&log, &log])).to_string().contains("not fescue's")
        };
        disturbed_by(
            || (drop((LOG.lock(), nap())), nap()).0,
            || std::iter::repeat(()).filter(is_met).take(3).for_each(drop),
        );
    });
}

#[test]
fn a_correct_program_on_parking_lots_types_passes() {
    exploring(|| {
        let report = explore::check(|| {
            let (turn, changed) = (parking_lot::Mutex::new(0), parking_lot::Condvar::new());
            let play = |player: u32| {
                let mut turn = turn.lock();
                changed.wait_while(&mut turn, |turn| *turn != player);
                *turn += 1;
                thread::yield_now();
                changed.notify_all();
            };
            together(&[&|| play(2), &|| play(1), &|| play(0)]);
        });
        assert!(report.to_string().contains("a lock that is not fescue's"));
    });
}

#[test]
fn a_thread_that_spins_on_something_invisible_ends_the_exploration() {
    let poll = || {
        let done = std::sync::Mutex::new(false);
        together(&[&|| while !*done.lock().unwrap() {}, &|| *done.lock().unwrap() = true]);
    };
    exploring(|| {
        isolated(|| {
            let failure =
                Explorer::new().max_step_time(Duration::from_millis(200)).run(poll).unwrap_err();
            assert!(
                failure.kind() == FailureKind::Livelock
                    && failure.message().contains("no visible operation")
            );
            assert_eq!(explore::check(|| ()).schedules(), 1);
        });
    });
}

#[test]
fn a_schedule_that_runs_twice_counts_once() {
    let program = || crate::programs::lost_update(true);
    exploring(|| {
        let once_each = Explorer::new()
            .strategy(Exhaustive::up_to(usize::MAX))
            .run(program)
            .unwrap()
            .schedules();
        let sampled = Explorer::new()
            .strategy(explore::Random::new(1, 5000))
            .run(program)
            .unwrap()
            .schedules();
        assert_eq!((explore::check(program).schedules(), sampled), (once_each, once_each));
    });
}

#[test]
fn the_clock_does_not_jump_while_an_outsider_holds_a_lock() {
    static LOG: LazyLock<Box<std::sync::Mutex<()>>> = LazyLock::new(Box::default);
    exploring(|| {
        let (held, is_held) = std::sync::mpsc::channel();
        let hold =
            move || (LOG.lock(), held.send(()), std::thread::sleep(Duration::from_millis(300))).1;
        std::thread::spawn(hold);
        is_held.recv().unwrap();
        explore::check(|| {
            assert!(
                thread::spawn(|| drop(LOG.lock())).join_timeout(Duration::from_secs(3600)).is_ok()
            );
        });
    });
}

#[test]
fn a_deadlock_on_stds_lock_is_one_however_short_a_step_must_be() {
    exploring(|| {
        let relock = || {
            let lock = std::sync::Mutex::new(());
            drop((lock.lock(), lock.lock()));
        };
        let failure = Explorer::new().max_step_time(Duration::from_millis(200)).run(relock);
        assert_eq!(failure.unwrap_err().kind(), FailureKind::Deadlock);
    });
}
