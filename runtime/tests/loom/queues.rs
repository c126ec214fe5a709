//! The run queue's ring, and the list of deferred calls.

use std::ptr::NonNull;
use std::rc::Rc;

use crate::deferred::{DeferredCall, DeferredList};
use crate::ring::Ring;
use crate::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use crate::{Stack, check, spawn};

#[test]
fn the_ring_hands_each_item_to_exactly_one_taker() {
    check(3, || {
        let items = [(); 4].map(|()| Stack::default());
        let ring = Rc::new(Ring::<Stack, 2>::new());
        // SAFETY: the items outlive both threads.
        let run = |item: NonNull<Stack>| unsafe { item.as_ref() }.touch();
        let thief = spawn(&ring, move |victim| {
            let own = Ring::<Stack, 2>::new();
            let owner = own.claim().unwrap();
            for _ in 0..2 {
                owner.steal_from(victim);
            }
            std::iter::from_fn(|| own.pop()).for_each(run);
        });
        let owner = ring.claim().unwrap();
        // Twice what fits, so that slots are overwritten under the thief.
        for item in &items {
            item.touch();
            while !owner.push(item.into()) {
                ring.pop().into_iter().for_each(run);
            }
        }
        std::iter::from_fn(|| ring.pop()).for_each(run);
        thief.join().unwrap();
        assert!(items.iter().all(|item| item.0.get() == 2));
    });
}

#[test]
fn a_ring_has_one_owner_at_a_time() {
    check(4, || {
        let shared = Rc::new((Ring::<Stack, 2>::new(), Stack::default()));
        let own = |(ring, data): &(Ring<Stack, 2>, Stack)| {
            ring.claim().map(|_owner| data.touch()).is_some()
        };
        let other = spawn(&shared, own);
        assert!(own(&shared) | other.join().unwrap());
    });
}

/// A call that collects the requests that have been made of it.
#[repr(C)]
struct Collector {
    call: DeferredCall,
    requests: AtomicUsize,
    collected: AtomicUsize,
}

impl Collector {
    fn new() -> Collector {
        unsafe fn collect(call: NonNull<DeferredCall>) {
            // SAFETY: the call is the first field of a collector.
            let collector = unsafe { call.cast::<Collector>().as_ref() };
            collector.collected.fetch_max(collector.requests.load(Relaxed), Relaxed);
        }
        Collector { call: DeferredCall::new(collect), requests: 0.into(), collected: 0.into() }
    }

    fn request(&self, list: &DeferredList) {
        self.requests.fetch_add(1, Relaxed);
        // SAFETY: each test runs the list before it drops its collectors.
        unsafe { list.push(NonNull::from(self).cast()) };
    }
}

#[test]
fn a_deferred_call_sees_every_request_even_if_it_was_already_queued() {
    check(4, || {
        let shared = Rc::new((DeferredList::new(), [Collector::new(), Collector::new()]));
        shared.1[0].request(&shared.0);
        let handlers =
            [0, 1].map(|index| spawn(&shared, move |(list, all)| all[index].request(list)));
        shared.0.run();
        handlers.into_iter().for_each(|handler| handler.join().unwrap());
        shared.0.run();
        assert_eq!(shared.1.each_ref().map(|one| one.collected.load(Relaxed)), [2, 1]);
    });
}
