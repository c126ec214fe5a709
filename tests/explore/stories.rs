//! What a failure says.

use fescue::explore::Failure;
use fescue::explore::FailureKind::{Deadlock, Livelock, Panic};
use fescue::sync::{Mutex, channel};
use fescue::thread::{self, Builder};

use crate::{exploring, fails, programs};

/// The story's rows, with single spaces and without the places.
fn rows(failure: &Failure) -> Vec<String> {
    let is_told = |word: &&str| !word.starts_with("tests/");
    let row = |line: &str| Vec::from_iter(line.split_whitespace().filter(is_told)).join(" ");
    failure.story().lines().map(row).collect()
}

#[test]
fn a_lost_update_is_told_with_its_values() {
    exploring(|| {
        assert_eq!(
            rows(&fails(Panic, || programs::lost_update(false))),
            [
                "main spawns thread 1",
                "loads AtomicI32 #1: 5",
                "is preempted",
                "thread 1 loads AtomicI32 #1: 5",
                "stores to AtomicI32 #1: 5 -> 4",
                "ends",
                "main stores to AtomicI32 #1: 4 -> 6",
                "panics",
            ]
        );
    });
}

#[test]
fn a_wait_is_told_when_it_begins_and_when_it_ends_at_the_users_line() {
    const LINE: u32 = line!() + 7;
    exploring(|| {
        let failure = fails(Deadlock, || {
            let (lock, (sender, receiver)) = (Mutex::new(()), channel::rendezvous());
            thread::spawn(|| ()).join().unwrap();
            let _held = (lock.lock(), lock.try_lock());
            Builder::new().name("a\nb".into()).spawn(move || sender.send(())).unwrap();
            drop((receiver.recv(), thread::spawn(|| ()).join(), lock.lock()));
        });
        assert_eq!(
            rows(&failure),
            [
                "main spawns thread 1",
                "waits to join thread 1",
                "thread 1 ends",
                "main joins thread 1",
                "locks Mutex #1",
                "tries to lock Mutex #1: fails",
                r"spawns a\nb",
                "waits to receive from channel #1",
                r"a\nb sends on channel #1",
                "drops the last sender of channel #1",
                "ends",
                "main receives from channel #1",
                "spawns thread 3",
                "waits to join thread 3",
                "thread 3 ends",
                "main joins thread 3",
                "waits to lock Mutex #1",
            ]
        );
        let place = format!("{}:{LINE}", file!());
        assert_eq!(failure.story().matches(&place).count(), 6);
        assert!(failure.message().ends_with(&format!("main waits to lock Mutex #1 at {place}")));
    });
}

#[test]
fn a_livelock_fits_on_a_screen() {
    exploring(|| {
        let rows = rows(&fails(Livelock, || programs::notes(false)));
        assert!(rows.len() < 24 && rows.iter().any(|row| row.ends_with("more lines ...")));
    });
}
