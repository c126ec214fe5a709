//! The monitor's inbox: the monitor never sleeps past what another thread needs of it.

use std::cell::Cell;
use std::rc::Rc;

use crate::inbox::{Inbox, Sleeper};
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use crate::{NEVER, check, spawn};

/// Records what the monitor would do, without ordering anything.
#[derive(Default)]
struct Record {
    is_woken: Cell<bool>,
    deadline: Cell<u64>,
}

impl Sleeper for Rc<Record> {
    fn wake(&self) {
        self.is_woken.set(true);
    }
}

impl Record {
    fn is_up_by(&self, time: u64) -> bool {
        self.is_woken.get() || self.deadline.get() <= time
    }
}

#[test]
fn timers_started_as_the_monitor_falls_asleep_are_served_in_time() {
    for planned in [10, NEVER] {
        check(4, move || {
            let record = Rc::new(Record::default());
            let shared = Rc::new((Inbox::new(Rc::clone(&record)), [NEVER; 2].map(AtomicU64::new)));
            let workers = [(0, 7), (1, 5)].map(|(wheel, deadline)| {
                spawn(&shared, move |(inbox, timers)| {
                    timers[wheel].store(deadline, Relaxed);
                    inbox.scan_by(deadline);
                })
            });
            let earliest = || shared.1[0].load(Relaxed).min(shared.1[1].load(Relaxed));
            shared.0.sleeper().deadline.set(shared.0.publish(planned, earliest));
            workers.into_iter().for_each(|worker| worker.join().unwrap());
            assert!(record.is_up_by(5));
        });
    }
}

#[test]
fn a_worker_that_wakes_as_the_monitor_stops_scanning_is_still_watched() {
    check(4, || {
        let record = Rc::new(Record::default());
        let shared = Rc::new((Inbox::new(Rc::clone(&record)), AtomicBool::new(false)));
        let worker = spawn(&shared, |(inbox, is_awake)| {
            is_awake.store(true, Relaxed);
            inbox.resume_scans();
        });
        let next_scan = || if shared.1.load(Relaxed) { 10 } else { NEVER };
        record.deadline.set(shared.0.publish(NEVER, next_scan));
        worker.join().unwrap();
        assert!(record.is_up_by(10));
    });
}
