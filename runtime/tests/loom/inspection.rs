//! An inspector that reads the stack of a thread, and a worker that continues that thread.

use std::rc::Rc;

use crate::suspension::{Inspectors, Suspension};
use crate::sync::atomic::Ordering::{Acquire, Release};
use crate::sync::atomic::{AtomicBool, barrier_on_all_threads};
use crate::{Stack, check, spawn};

struct Thread {
    inspectors: Inspectors,
    suspension: Suspension,
    is_running: AtomicBool,
    stack: Stack,
}

impl Thread {
    fn parked() -> Rc<Thread> {
        barrier_on_all_threads();
        Rc::new(Thread {
            inspectors: Inspectors::new(),
            suspension: Suspension::new(),
            is_running: AtomicBool::new(false),
            stack: Stack::default(),
        })
    }

    fn run(&self) {
        self.is_running.store(true, Release);
        if self.inspectors.are_present() {
            self.suspension.wait();
        }
        self.stack.touch();
    }

    fn inspect(&self) {
        let inspection = self.inspectors.begin(barrier_on_all_threads);
        self.suspension.during(&inspection, || {
            if !self.is_running.load(Acquire) {
                self.stack.touch();
            }
        });
    }
}

#[test]
fn a_thread_never_runs_while_its_stack_is_read() {
    check(4, || {
        let thread = Thread::parked();
        let worker = spawn(&thread, Thread::run);
        thread.inspect();
        worker.join().unwrap();
    });
}

#[test]
fn two_inspectors_of_one_thread_take_turns() {
    check(4, || {
        let thread = Thread::parked();
        let other = spawn(&thread, Thread::inspect);
        thread.inspect();
        other.join().unwrap();
    });
}
