//! Replay strings.

use fescue::explore::atomic::{AtomicU32, Ordering::SeqCst};
use fescue::explore::{self, Explorer, FailureKind, ReplayError};
use fescue::sync::{Arc, Mutex};
use fescue::thread;
use testkit::Child;

use crate::programs::*;
use crate::{exploring, fails};

const BUGS: [fn(bool); 7] =
    [lost_update, if_for_while, one_condvar, queue_lock, two_semaphores, philosophers, peterson];

fn replays_a_hundred_times(bug: fn(bool), string: &str, story: &str) {
    for _ in 0..100 {
        let again = explore::replay(string, move || bug(false)).unwrap();
        assert_eq!((again.replay_string(), again.story()), (string, story));
    }
}

#[test]
fn each_string_reproduces_its_failure_a_hundred_times_here_and_in_a_new_process() {
    exploring(|| {
        let mut child = Child::new("replay");
        if std::env::var("STRING_0").is_err() {
            for (index, bug) in BUGS.into_iter().enumerate() {
                let failure = Explorer::new().run(move || bug(false)).unwrap_err();
                replays_a_hundred_times(bug, failure.replay_string(), failure.story());
                child = child
                    .env(&format!("STRING_{index}"), failure.replay_string())
                    .env(&format!("STORY_{index}"), failure.story());
            }
        }
        child.passes(|| {
            for (index, bug) in BUGS.into_iter().enumerate() {
                let given = |what| std::env::var(format!("{what}_{index}")).unwrap();
                replays_a_hundred_times(bug, &given("STRING"), &given("STORY"));
            }
        });
    });
}

#[test]
fn a_livelock_replays_too() {
    exploring(|| {
        let failure = Explorer::new().max_steps(300).run(|| notes(false)).unwrap_err();
        let again = explore::replay(failure.replay_string(), || notes(false)).unwrap();
        assert_eq!((again.kind(), again.message()), (FailureKind::Livelock, failure.message()));
        assert!(again.message().contains("after 300 steps"));
    });
}

/// Users keep strings in their tests. Never change this one or its program: add another version.
const VERSION_1: &str = "fescue1:1.6.2:26:72732cc5:b549a8aa";

/// Spawns, joins, locks, waits and spins, so that the string depends on the rules for each.
fn program_of_version_1() {
    let shared = Arc::new((Mutex::new(0), AtomicU32::new(0)));
    let workers = [shared.clone(), shared.clone()].map(|shared| {
        thread::spawn(move || {
            let (total, arrived) = &*shared;
            arrived.fetch_add(1, SeqCst);
            while arrived.load(SeqCst) < 2 {}
            let seen = *total.lock().unwrap();
            *total.lock().unwrap() = seen + 1;
        })
    });
    let held = shared.0.lock().unwrap();
    while shared.1.load(SeqCst) < 2 {}
    drop(held);
    workers.into_iter().for_each(|worker| worker.join().unwrap());
    assert_eq!(*shared.0.lock().unwrap(), 2, "an update was lost");
}

#[test]
fn a_stored_string_of_version_1_still_opens() {
    exploring(|| {
        let failure = explore::replay(VERSION_1, program_of_version_1).unwrap();
        assert!(failure.message().contains("an update was lost"));
        let pasted = format!(" \"{}\n    {}\"\n", &VERSION_1[..12], &VERSION_1[12..]);
        assert!(explore::replay(&pasted, program_of_version_1).is_ok());
    });
}

/// Never change this one or its program either.
const VERSION_2: &str = "fescue2::10042:090e018c:a3d80189";

/// It fails only if one loop runs to its end, and another is cut short after all.
fn program_of_version_2() {
    let shared = Arc::new(AtomicU32::new(0));
    let other = shared.clone();
    thread::spawn(move || other.store(1, SeqCst));
    let was_seen = (0..40).any(|_| shared.load(SeqCst) == 1);
    while shared.load(SeqCst) == 0 {}
    assert!(was_seen, "it came too late");
}

#[test]
fn a_stored_string_of_version_2_still_opens() {
    exploring(|| {
        assert!(
            explore::replay(VERSION_2, program_of_version_2)
                .unwrap()
                .message()
                .contains("too late")
        );
    });
}

#[test]
fn a_string_with_any_character_changed_or_missing_is_damaged() {
    exploring(|| {
        let error = |string: &str| explore::replay(string, || unreachable!()).unwrap_err();
        for index in 0..VERSION_1.len() {
            let (before, after) = (&VERSION_1[..index], &VERSION_1[index + 1..]);
            let other = if VERSION_1[index..].starts_with('0') { '1' } else { '0' };
            for string in
                [before.into(), format!("{before}{after}"), format!("{before}{other}{after}")]
            {
                assert_eq!(error(&string), ReplayError::Damaged, "{string}");
            }
        }
        assert!(error("名").to_string().contains("copy it again"));
    });
}

#[test]
fn a_string_from_a_later_version_asks_for_an_upgrade() {
    exploring(|| {
        let error = explore::replay("fescue3:who knows", || ()).unwrap_err();
        assert_eq!(error, ReplayError::UnknownVersion(3));
        assert!(error.to_string().contains("upgrade"));
    });
}

#[test]
fn a_program_that_is_fixed_or_fails_otherwise_has_diverged() {
    exploring(|| {
        let failure = fails(FailureKind::Panic, || lost_update(false));
        let others: [fn(); 3] = [|| lost_update(true), || panic!(), || if_for_while(false)];
        for program in others {
            let error = explore::replay(failure.replay_string(), program).unwrap_err();
            assert_eq!(error, ReplayError::Diverged);
        }
    });
}
