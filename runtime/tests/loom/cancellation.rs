//! The tree of threads and scopes that a cancel goes through.

use std::ptr::{NonNull, null};
use std::rc::Rc;

use crate::event_state::{EventState, Source, Waiter};
use crate::sync::atomic::{PreemptionOff, SpinLock};
use crate::tree::{Links, Node};
use crate::{Stack, check, spawn};

/// A thread, its scope, and two threads in that. A wait is the index of its event.
struct Family {
    links: Links,
    owner: Box<Node<usize>>,
    scope: Box<Node<usize>>,
    members: [Node<usize>; 2],
    waits: [(EventState<Stack>, Stack); 2],
}

impl Family {
    fn new() -> Rc<Family> {
        // SAFETY: the boxes keep the parents in place.
        unsafe {
            let owner = Box::new(Node::new(null()));
            let scope = Box::new(Node::new(&*owner));
            let members = [(); 2].map(|()| Node::new(&*scope));
            let waits = [(); 2].map(|()| (EventState::new(false), Stack::default()));
            Rc::new(Family { links: SpinLock::new(()), owner, scope, members, waits })
        }
    }

    /// Whether that member has parked.
    fn begin_wait(&self, index: usize) -> bool {
        let (node, (event, stack)) = (&self.members[index], &self.waits[index]);
        // SAFETY: only the member's own thread has it leave.
        unsafe {
            node.link(&self.links, &PreemptionOff);
            *node.wait.lock(&PreemptionOff) = Some(index);
            !node.is_cancelled() && event.commit_green(NonNull::from(stack)).is_ok()
        }
    }

    /// How many threads it has resumed.
    fn cancel(&self, node: &Node<usize>) -> usize {
        let mut resumed = 0;
        node.cancel(&self.links, &PreemptionOff, |index| {
            resumed += resumes(self.waits[*index].0.expire())
        });
        resumed
    }
}

fn resumes<T>(waiter: Waiter<T>) -> usize {
    matches!(waiter, Waiter::Green(_)).into()
}

#[test]
fn a_cancel_at_any_level_resumes_each_thread_that_parks() {
    let targets: [fn(&Family) -> &Node<usize>; 2] =
        [|family| &family.owner, |family| &family.scope];
    for target in targets {
        check(3, move || {
            let family = Family::new();
            let waiters =
                [0, 1].map(|index| spawn(&family, move |family| family.begin_wait(index)));
            let resumed = family.cancel(target(&family));
            assert_eq!(
                waiters.map(|one| usize::from(one.join().unwrap())).iter().sum::<usize>(),
                resumed
            );
        });
    }
}

#[test]
fn a_cancel_a_timeout_and_a_wake_resume_a_thread_once_and_the_wake_is_kept() {
    check(3, || {
        let family = Family::new();
        let waker = spawn(&family, |family| {
            resumes(family.waits[0].0.expire()) + resumes(family.waits[0].0.notify(Source::Outside))
        });
        let canceller = spawn(&family, |family| family.cancel(&family.members[0]));
        let has_parked = family.begin_wait(0);
        assert_eq!(waker.join().unwrap() + canceller.join().unwrap(), has_parked.into());
        assert!(family.waits[0].0.finish_wait());
    });
}

#[test]
fn a_thread_that_leaves_hides_no_other_from_a_cancel() {
    check(3, || {
        let family = Family::new();
        let leaver = spawn(&family, |family| {
            // SAFETY: this is the member's own thread.
            unsafe {
                family.members[1].link(&family.links, &PreemptionOff);
                family.members[1].leave(|| family.links.lock(&PreemptionOff));
            }
        });
        let waiter = spawn(&family, |family| family.begin_wait(0));
        assert_eq!(family.cancel(&family.owner), waiter.join().unwrap().into());
        leaver.join().unwrap();
    });
}
