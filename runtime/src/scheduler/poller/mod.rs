//! Parks threads until their descriptors are ready, on one epoll instance for each runtime.
//!
//! Every wait arms its descriptor afresh, for one event, so nothing is remembered that closing or
//! duplicating a descriptor could make stale. An event wakes all who wait on that number, and they
//! try their calls again.
//!
//! One sleeping worker, the poller's owner, sleeps in epoll. While there is none, busy workers poll
//! between switches and the monitor polls at each scan. While all compute, an event also wakes it.

mod descriptors;
mod nesting;
mod overflow;
mod owner;

use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use libc::{c_int, epoll_event};
use nix::errno::Errno;

use super::Scheduler;
use super::current::with_current;
use super::leave::park;
use crate::sync::event_state::{Source, Waiter};
use crate::sync::list::{Linked, Links, List};
use crate::sync::{PreemptionOff, SpinLock};
use crate::sys::epoll::Epoll;
use crate::sys::{AT_ONCE, Nanos};
use crate::task::cancel::Until;
use crate::task::{Batch, Event, NoPreempt};
use crate::tuning::{EVENTS_PER_POLL, POLLER_LISTS};

pub(crate) use self::nesting::without_nesting;
pub(super) use self::nesting::{ListedPoller, forget_pollers};
pub(super) use self::owner::{MONITOR, PollerOwner};

pub(super) type Events = [epoll_event; EVENTS_PER_POLL];
pub(super) const NO_EVENTS: Events = [epoll_event { events: 0, u64: 0 }; EVENTS_PER_POLL];

/// One descriptor that a thread waits on.
pub(crate) struct Interest {
    descriptor: c_int,
    events: u32,
    /// What the descriptor was armed for when this was added, until an event has come.
    armed: Cell<u32>,
    links: Links<Interest>,
    /// What the thread waits on, while this is listed.
    waiter: Option<NonNull<Event>>,
    /// The descriptor is known to be an epoll instance.
    is_epoll: bool,
    /// It is listed for the overflow thread, and not in the poller.
    has_overflowed: Cell<bool>,
}

impl Interest {
    /// `events` are epoll's, which for the most part are also `poll`'s. Errors and hang-ups always count.
    pub(crate) fn new(descriptor: c_int, events: u32) -> Interest {
        let (links, has_overflowed) = (Links::new(), Cell::new(false));
        Interest {
            descriptor,
            events,
            armed: Cell::new(0),
            links,
            waiter: None,
            is_epoll: false,
            has_overflowed,
        }
    }

    /// In an epoll instance having events.
    pub(crate) fn in_epoll(descriptor: c_int) -> Interest {
        nesting::note_epoll(descriptor);
        Interest { is_epoll: true, ..Interest::new(descriptor, libc::EPOLLIN as u32) }
    }

    /// # Safety
    /// It must be listed, and the caller must hold that list's lock.
    unsafe fn end_wait(&self, ready: &mut Batch) {
        self.armed.set(0);
        // SAFETY: the thread needs the caller's lock before it lets its event go.
        let waiter = self.waiter.map(|event| unsafe { event.as_ref() }.set(Source::Outside));
        if let Some(Waiter::Green(thread)) = waiter {
            ready.push(thread);
        }
    }
}

impl Linked for Interest {
    fn links(&self) -> &Links<Interest> {
        &self.links
    }
}

/// The interests in the descriptors that share one list. Each stays in place, with its event, until
/// its thread has removed it under the list's lock.
struct Interests(List<Interest>);

impl Interests {
    fn in_descriptor(&self, descriptor: c_int) -> impl Iterator<Item = &Interest> {
        // SAFETY: a listed interest is alive, and stays listed while the list is borrowed.
        let all = self.0.iter().map(|interest| unsafe { interest.as_ref() });
        all.filter(move |interest| interest.descriptor == descriptor)
    }

    /// All that the threads wait for there, and perhaps more. The last to come knows, however many they are.
    fn armed_for(&self, descriptor: c_int) -> u32 {
        // SAFETY: a listed interest is alive, and stays listed while the list is borrowed.
        let mut all = self.0.iter_backwards().map(|interest| unsafe { interest.as_ref() });
        all.find(|interest| interest.descriptor == descriptor).map_or(0, |last| last.armed.get())
    }

    /// Ends the waits on `descriptor`, and adds the threads that had parked to `ready`.
    fn end_waits(&self, descriptor: c_int, ready: &mut Batch) {
        // SAFETY: they are listed, and the list is borrowed.
        self.in_descriptor(descriptor).for_each(|interest| unsafe { interest.end_wait(ready) });
    }
}

pub(super) struct Poller {
    epoll: Arc<Epoll>,
    lists: Box<[SpinLock<Interests>]>,
    waiting: AtomicUsize,
    owner: PollerOwner,
    /// How many events the workers have taken since the monitor last asked.
    found: AtomicUsize,
    links: Links<Poller>,
}

// SAFETY: the links belong to the list of all pollers, which has a lock. The rest is `Sync`.
unsafe impl Sync for Poller {}
// SAFETY: it is listed only while it stays on the heap.
unsafe impl Send for Poller {}

/// Parks the calling green thread until one of `interests` may be ready (true), or the wait ends early.
/// May change `errno`.
///
/// # Errors
/// If a descriptor cannot be waited on: `EPERM` for a regular file.
pub(crate) fn wait_for_io(interests: &mut [Interest], until: Until) -> Result<bool, Errno> {
    with_current(|scheduler| {
        let scheduler = scheduler.expect("the caller is green");
        let poller = scheduler.start_poller();
        let event = Event::new();
        interests.iter_mut().for_each(|interest| interest.waiter = Some(NonNull::from(&event)));
        let interests = &*interests;
        poller.waiting.fetch_add(1, SeqCst);
        let mut listed = 0;
        let armed = interests.iter().try_for_each(|interest| {
            // SAFETY: it is ours alone, and so unlisted. Nothing here unwinds, so it is removed
            // below, before it or the event goes.
            unsafe { poller.add(interest) }.map(|()| listed += 1)
        });
        if armed.is_ok() && !event.is_notified() {
            until.wait(&event, |deadline| park(&event, deadline));
        }
        for interest in &interests[..listed] {
            // SAFETY: it was added above.
            unsafe { poller.remove(interest) };
        }
        poller.waiting.fetch_sub(1, Relaxed);
        match armed {
            Err(Errno::EBADF) if scheduler.await_reopening() => Ok(true),
            _ => armed.map(|()| event.is_notified()),
        }
    })
}

impl Scheduler {
    fn start_poller(&self) -> &Poller {
        let make = || {
            ListedPoller::new(Poller {
                epoll: Arc::clone(&self.epoll),
                lists: (0..POLLER_LISTS).map(|_| SpinLock::new(Interests(List::new()))).collect(),
                waiting: AtomicUsize::new(0),
                owner: PollerOwner::new(),
                found: AtomicUsize::new(0),
                links: Links::new(),
            })
        };
        // Made beforehand, so that nobody waits for a thread that is preempted while it allocates.
        self.poller().unwrap_or_else(|| {
            let made = make();
            self.poller.get_or_init(|| made).get()
        })
    }

    #[inline]
    pub(super) fn poller(&self) -> Option<&Poller> {
        self.poller.get().map(ListedPoller::get)
    }

    /// The poller, if threads wait on it and no worker sleeps in it.
    #[inline]
    pub(super) fn unowned_poller(&self) -> Option<&Poller> {
        self.poller().filter(|poller| poller.waiting.load(SeqCst) > 0 && !poller.owner.is_taken())
    }

    /// The same, for a worker that is about to sleep, and so will not look again.
    pub(super) fn poller_to_sleep_in(&self) -> Option<&Poller> {
        self.poller().filter(|poller| poller.owner.is_needed(|| poller.waiting.load(Relaxed) > 0))
    }

    /// Ends the sleep of `worker`, which has been marked as awake, if it sleeps in the poller.
    pub(super) fn interrupt_poller(&self, worker: usize) {
        if PollerOwner::must_interrupt(worker, || self.poller().map(|poller| &poller.owner)) {
            self.epoll.interrupt();
            self.report_suspect_descriptors();
        }
    }
}

impl Poller {
    fn list(&self, descriptor: c_int) -> &SpinLock<Interests> {
        &self.lists[descriptor as usize % POLLER_LISTS]
    }

    /// Lists `interest` and arms its descriptor, or does neither.
    ///
    /// # Safety
    /// It must be unlisted, and stay in place with its event until it is removed.
    unsafe fn add(&self, interest: &Interest) -> Result<(), Errno> {
        let armed = {
            let guard = NoPreempt::new();
            let mut list = self.list(interest.descriptor).lock(&guard);
            let events = interest.events | list.armed_for(interest.descriptor);
            interest.armed.set(events);
            // Under the lock, or a narrower set of events could overwrite a wider.
            let armed = if interest.is_epoll && nesting::is_suspended() {
                Err(Errno::ELOOP)
            } else {
                self.epoll.arm_once(interest.descriptor, events)
            };
            // SAFETY: it is in no list, and stays in place while it is in this one.
            armed.map(|()| unsafe { list.0.push_back(interest.into()) })
        };
        match armed {
            // SAFETY: it is still in no list, and the caller vouches for the rest.
            Err(Errno::EINVAL | Errno::ELOOP) => unsafe { overflow::add(interest) },
            result => result,
        }
    }

    /// # Safety
    /// `interest` must have been added, and not removed since.
    unsafe fn remove(&self, interest: &Interest) {
        // SAFETY: `add` has put it in that list.
        unsafe {
            if interest.has_overflowed.take() {
                overflow::remove(interest);
            } else {
                self.list(interest.descriptor).lock(&NoPreempt::new()).0.remove(interest.into());
            }
        }
    }

    /// Collects the threads whose descriptors are ready now.
    pub(super) fn poll(&self, events: &mut Events, guard: &PreemptionOff) -> Batch {
        self.collect(self.count(self.epoll.ready(events)), guard)
    }

    /// The same, unless a worker sleeps in the poller. As the owner for that moment, it can also clear
    /// an interruption that came too late for a worker, and would end every [`Poller::watch`].
    pub(super) fn poll_for_monitor(&self, events: &mut Events, guard: &PreemptionOff) -> Batch {
        let found = self.owner.sleep_as(MONITOR, || true, || self.epoll.wait(events, AT_ONCE));
        self.collect(found.unwrap_or_default(), guard)
    }

    /// Has `worker` sleep in the poller until `deadline` or an event, and returns the threads that
    /// became ready. It does not sleep if another worker does, or if it is not `still_asleep`.
    pub(super) fn wait(
        &self,
        worker: usize,
        still_asleep: impl FnOnce() -> bool,
        deadline: Nanos,
        events: &mut Events,
        guard: &PreemptionOff,
    ) -> Batch {
        let found = self.owner.sleep_as(worker, still_asleep, || self.epoll.wait(events, deadline));
        self.collect(self.count(found.unwrap_or_default()), guard)
    }

    pub(super) fn take_found(&self) -> usize {
        self.found.swap(0, Relaxed)
    }

    fn count<'a>(&self, events: &'a [epoll_event]) -> &'a [epoll_event] {
        let count = events.iter().filter_map(Epoll::descriptor_of).count();
        if count > 0 {
            self.found.fetch_add(count, Relaxed);
        }
        events
    }

    fn collect(&self, events: &[epoll_event], guard: &PreemptionOff) -> Batch {
        let mut ready = Batch::new();
        for descriptor in events.iter().filter_map(Epoll::descriptor_of) {
            self.list(descriptor).lock(guard).end_waits(descriptor, &mut ready);
        }
        ready
    }
}
