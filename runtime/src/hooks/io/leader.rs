//! Of a runtime's threads that wait to take something from one file, only the *leader* waits on the poller.
//! The others follow: each leader wakes one as it leaves. So an event wakes two threads and not all,
//! through whichever duplicates they wait.

#![forbid(unsafe_code)]

use std::ptr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::park::table::{self, Key, Outcome};
use crate::scheduler::with_current;
use crate::task::cancel::Until;
use crate::task::wait_reason::{IO, with_wait_reason};
use crate::task::{Local, Task};
use crate::tuning::LEADER_SLOTS;

const VACANT: u64 = 0;

struct Slot {
    /// The identity of the file that has a leader.
    file: AtomicU64,
    /// What followers wait on.
    departures: AtomicU32,
}

static SLOTS: [Slot; LEADER_SLOTS] =
    [const { Slot { file: AtomicU64::new(VACANT), departures: AtomicU32::new(0) } }; LEADER_SLOTS];

fn slot_of(file: u64) -> &'static Slot {
    &SLOTS[Key::of_file(file).bucket() % LEADER_SLOTS]
}

/// Holds the identity of its file.
pub(super) struct Leader(u64);

/// How following has ended.
pub(super) enum Role {
    /// The caller leads, and had no need to wait.
    First(Leader),
    /// It has waited until it leads, or until its deadline, and should try its call again.
    Followed(Option<Leader>),
    /// It waits on the poller by itself.
    Alone,
}

impl Leader {
    /// `file` is below 2^62, and its lowest two bits are not both zero.
    pub(super) fn follow(file: u64, until: Until) -> Role {
        // Others must not wait for a thread of low priority, nor one of high priority for them.
        if Local::get().with_task(Task::has_normal_priority) != Some(true) {
            return Role::Alone;
        }
        // A leader in another runtime may not get to run.
        let runtime = with_current(|own| own.map_or(0, |own| ptr::from_ref(own).addr()));
        let file = file ^ ((runtime as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) << 4 >> 2);
        let (slot, key, mut has_waited) = (slot_of(file), Key::of_file(file), false);
        loop {
            let departures = slot.departures.load(SeqCst);
            match slot.file.compare_exchange(VACANT, file, SeqCst, SeqCst) {
                Ok(_) if has_waited => return Role::Followed(Some(Leader(file))),
                Ok(_) => return Role::First(Leader(file)),
                Err(other) if other != file => {
                    // Another file has the slot, so nobody would pass the wake-up on.
                    table::wake(key, usize::MAX);
                    return Role::Alone;
                }
                Err(_) => {}
            }
            let wait = || table::wait(key, &slot.departures, departures, until, None);
            if with_wait_reason(&IO, 0, None, None, wait) == Outcome::TimedOut {
                return Role::Followed(None);
            }
            has_waited = true;
        }
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        let slot = slot_of(self.0);
        slot.file.store(VACANT, SeqCst);
        slot.departures.fetch_add(1, SeqCst);
        table::wake(Key::of_file(self.0), 1);
    }
}
