//! With its default settings the explorer finds each planted bug, and passes each correct twin.

use std::collections::BTreeSet;

use fescue::explore::FailureKind::{Deadlock, Livelock, Panic};
use fescue::explore::{self, Coverage};
use fescue::sync::{Condvar, Mutex};
use fescue::{park, thread};

use crate::{always_passes, exploring, fails, programs, together};

macro_rules! planted {
    ($($program:ident: $kind:expr, $message:literal, $preemptions:literal, $coverage:pat,)*) => {$(
        mod $program {
            use super::*;

            #[test]
            fn is_found_with_few_preemptions() {
                exploring(|| {
                    let failure = fails($kind, || programs::$program(false));
                    assert!(failure.message().contains($message));
                    assert!(!failure.story().contains("spuriously") && !failure.story().contains("setpark"));
                    assert_eq!(failure.preemptions(), $preemptions);
                });
            }

            #[test]
            fn passes_once_it_is_fixed() {
                exploring(|| {
                    let report = explore::check(|| programs::$program(true));
                    assert!(matches!(report.coverage(), $coverage), "{report}");
                });
            }
        }
    )*};
}

planted! {
    lost_update: Panic, "an update was lost", 1, Coverage::All,
    if_for_while: Panic, "took from an empty buffer", 1, Coverage::UpToPreemptions(2..),
    one_condvar: Deadlock, "waits on Condvar #1", 1, Coverage::UpToPreemptions(2..),
    queue_lock: Deadlock, "parks at tests/explore/programs.rs", 2, Coverage::All,
    two_semaphores: Deadlock, "waits to take from Semaphore #2", 1, Coverage::All,
    philosophers: Deadlock, "waits to take from Semaphore #5", 1, Coverage::UpToPreemptions(_),
    peterson: Panic, "both are inside", 2, Coverage::UpToPreemptions(3..),
    notes: Livelock, "raise Explorer::max_steps", 1, Coverage::All,
}

#[test]
fn from_five_a_racing_increment_and_decrement_end_at_exactly_four_five_and_six() {
    static ENDS: std::sync::Mutex<BTreeSet<i32>> = std::sync::Mutex::new(BTreeSet::new());
    exploring(|| {
        let report = explore::check(|| {
            let end = programs::increment_and_decrement(false);
            ENDS.lock().unwrap().insert(end);
        });
        assert_eq!(report.coverage(), Coverage::All);
        assert_eq!(*ENDS.lock().unwrap(), [4, 5, 6].into());
    });
}

#[test]
fn a_notification_with_no_state_behind_it_is_found_lost() {
    exploring(|| {
        fails(Deadlock, || {
            let (lock, done) = (Mutex::new(()), Condvar::new());
            together(&[&|| drop(done.wait(lock.lock().unwrap())), &|| done.notify_one()]);
        });
    });
}

/// Waits just once for a flag that the other thread sets before it wakes this one.
fn trusts_its_wake_up(wait: fn(&Condvar, &Mutex<bool>), wake: fn(&Condvar, &thread::Thread)) {
    let (flag, raised, waiter) = (Mutex::new(false), Condvar::new(), thread::current());
    let raise = || {
        *flag.lock().unwrap() = true;
        wake(&raised, &waiter);
    };
    together(&[&|| (wait(&raised, &flag), assert!(*flag.lock().unwrap())).1, &raise]);
}

#[test]
fn waits_end_spuriously_where_the_api_allows_it_and_nowhere_else() {
    exploring(|| {
        let on_condvar = |raised: &Condvar, flag: &Mutex<bool>| {
            let flag = flag.lock().unwrap();
            if !*flag {
                drop(raised.wait(flag));
            }
        };
        for failure in [
            fails(Panic, move || trusts_its_wake_up(on_condvar, |raised, _| raised.notify_one())),
            fails(Panic, || trusts_its_wake_up(|_, _| thread::park(), |_, waiter| waiter.unpark())),
        ] {
            assert!(failure.story().contains("wakes spuriously"));
        }
        always_passes(|| {
            let (announcement, waiter, flag) = (park::setpark(), thread::current(), Mutex::new(0));
            thread::scope(|s| {
                s.spawn(|| (*flag.lock().unwrap() = 1, park::unpark(&waiter)));
                announcement.park();
                assert_eq!(*flag.lock().unwrap(), 1);
            });
        });
    });
}

#[test]
fn a_panic_is_blamed_and_not_the_deadlock_or_poison_that_it_causes() {
    exploring(|| {
        let leaves_a_waiter = || together(&[&|| panic!("the cause"), &park::park]);
        let poisons = || {
            let lock = Mutex::new(());
            let give_up = || lock.lock().map(|_held| panic!("the cause")).unwrap();
            together(&[&give_up, &|| drop(lock.lock().unwrap())]);
        };
        for failure in [fails(Panic, leaves_a_waiter), fails(Panic, poisons)] {
            assert!(failure.message().starts_with("main panicked at tests/explore/bugs.rs"));
            assert!(
                failure.message().ends_with("the cause") && failure.story().ends_with("panics\n")
            );
        }
    });
}

#[test]
fn a_caught_panic_and_an_exit_are_no_failures() {
    exploring(|| {
        always_passes(|| {
            assert!(std::panic::catch_unwind(|| panic!("caught")).is_err());
            assert!(thread::spawn(|| thread::exit()).join().is_err());
        });
    });
}
