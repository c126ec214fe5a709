//! Parks threads until their descriptors are ready, on one epoll instance for each runtime.
//!
//! Every wait arms its descriptor afresh, for one event, so nothing is remembered that closing or
//! duplicating a descriptor could make stale. An event wakes all who wait on that number, and they
//! try their calls again.
//!
//! One sleeping worker, the listener, sleeps in epoll. While there is none, busy workers poll
//! between switches and the monitor polls at each look.

use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicUsize, fence};

use libc::{c_int, epoll_event};

use super::{Scheduler, suspend, with_current};
use crate::control::{Batch, Runnable, State};
use crate::label::{Nature, WaitKind, labelled};
use crate::list::{Linked, Links, List};
use crate::local::{Local, NoPreempt};
use crate::parker::{Found, Parker};
use crate::spin_lock::SpinLock;
use crate::sys::Nanos;
use crate::sys::epoll::Epoll;
use crate::task::Task;

/// Descriptors are numbered densely, so up to this many have a list to themselves.
const LISTS: usize = 1 << 14;

/// The most events taken in one system call; half of what a worker's ring holds.
pub(super) type Events = [epoll_event; 128];
pub(super) const NO_EVENTS: Events = [epoll_event { events: 0, u64: 0 }; 128];

const NO_LISTENER: usize = usize::MAX;

/// One descriptor that a thread waits on.
pub(crate) struct Interest {
    descriptor: c_int,
    events: u32,
    links: Links<Interest>,
    waiter: Cell<Option<(NonNull<Parker>, NonNull<Task>)>>,
}

impl Interest {
    /// `events` are epoll's, which for the most part are also `poll`'s. Errors and hang-ups always count.
    pub(crate) fn new(descriptor: c_int, events: u32) -> Interest {
        Interest { descriptor, events, links: Links::new(), waiter: Cell::new(None) }
    }
}

impl Linked for Interest {
    fn links(&self) -> &Links<Interest> {
        &self.links
    }
}

pub(super) struct Poller {
    epoll: Epoll,
    lists: Box<[SpinLock<List<Interest>>]>,
    waiting: AtomicUsize,
    listener: AtomicUsize,
}

/// Parks the calling green thread until one of `interests` may be ready (true) or `deadline` passes.
/// The caller has seen that it can switch.
///
/// # Errors
/// The error number, if a descriptor cannot be waited on: `EPERM` for a regular file.
pub(crate) fn wait_for_io(interests: &[Interest], deadline: Nanos) -> Result<bool, c_int> {
    with_current(|scheduler| {
        let poller = scheduler.expect("the caller is green").start_poller()?;
        let parker = Parker::opened();
        let task = Local::get().task().expect("a green thread has a task");
        poller.waiting.fetch_add(1, SeqCst);
        let mut listed: usize = 0;
        let armed = interests.iter().try_for_each(|interest| {
            interest.waiter.set(Some((NonNull::from(&parker), task)));
            listed += 1;
            // SAFETY: nothing here unwinds, so it is removed below, before it or the parker goes.
            unsafe { poller.add(interest) }
        });
        if armed.is_ok() && !parker.is_closed() {
            static INPUT_OUTPUT: WaitKind = WaitKind { noun: "I/O", nature: Nature::External };
            labelled(&INPUT_OUTPUT, 0, None, None, || suspend(&parker, deadline));
        }
        for interest in &interests[..listed] {
            // SAFETY: `add` put it in this list.
            unsafe {
                poller.list(interest.descriptor).lock(&NoPreempt::new()).remove(interest.into())
            };
        }
        poller.waiting.fetch_sub(1, Relaxed);
        armed.map(|()| parker.is_closed())
    })
}

impl Scheduler {
    /// A runtime that never waits for I/O opens no descriptors.
    fn start_poller(&self) -> Result<&Poller, c_int> {
        if let Some(poller) = self.poller.get() {
            return Ok(poller);
        }
        let poller = Poller {
            epoll: Epoll::new()?,
            lists: (0..LISTS).map(|_| SpinLock::new(List::new())).collect(),
            waiting: AtomicUsize::new(0),
            listener: AtomicUsize::new(NO_LISTENER),
        };
        Ok(self.poller.get_or_init(|| poller))
    }

    /// The poller, if threads wait on it and no worker listens.
    #[inline]
    pub(super) fn unattended_poller(&self) -> Option<&Poller> {
        let is_unattended = |poller: &&Poller| {
            poller.waiting.load(SeqCst) > 0 && poller.listener.load(SeqCst) == NO_LISTENER
        };
        self.poller.get().filter(is_unattended)
    }
}

/// The interests of `list`, which is locked, in `descriptor`.
fn interests_in(list: &List<Interest>, descriptor: c_int) -> impl Iterator<Item = &Interest> {
    list.iter()
        // SAFETY: an interest stays in place while it is listed.
        .map(|interest| unsafe { interest.as_ref() })
        .filter(move |interest| interest.descriptor == descriptor)
}

impl Poller {
    fn list(&self, descriptor: c_int) -> &SpinLock<List<Interest>> {
        &self.lists[descriptor as usize % LISTS]
    }

    /// Lists `interest`, even if it then fails to arm the descriptor.
    ///
    /// # Safety
    /// It must be unlisted, and stay in place with its parker until it is removed.
    unsafe fn add(&self, interest: &Interest) -> Result<(), c_int> {
        let guard = NoPreempt::new();
        let list: &mut List<Interest> = &mut self.list(interest.descriptor).lock(&guard);
        // SAFETY: as the caller promised.
        unsafe { list.push_back(interest.into()) };
        let events = interests_in(list, interest.descriptor).fold(0, |all, one| all | one.events);
        // Under the lock, or a narrower set of events could overwrite a wider.
        self.epoll.arm_once(interest.descriptor, events)
    }

    /// Collects the threads whose descriptors are ready now.
    pub(super) fn poll(&self, events: &mut Events, guard: &NoPreempt) -> Batch {
        self.collect(self.epoll.ready(events), guard)
    }

    /// Makes `worker` the listener until `deadline` or an event, and returns the threads that became
    /// ready. It does not sleep if there is a listener already, or if it is not `still_asleep`.
    pub(super) fn listen(
        &self,
        worker: usize,
        still_asleep: impl FnOnce() -> bool,
        deadline: Nanos,
        events: &mut Events,
        guard: &NoPreempt,
    ) -> Batch {
        if self.listener.compare_exchange(NO_LISTENER, worker, SeqCst, Relaxed).is_err() {
            return Batch::new();
        }
        // Pairs with `Scheduler::ring`: either we see that we have been woken, or the waker sees us.
        fence(SeqCst);
        let found = if still_asleep() { self.epoll.wait(events, deadline) } else { &[] };
        self.listener.store(NO_LISTENER, SeqCst);
        self.collect(found, guard)
    }

    /// Ends the sleep of `worker`, if it is the listener.
    pub(super) fn interrupt(&self, worker: usize) {
        if self.listener.load(Relaxed) == worker {
            self.epoll.interrupt();
        }
    }

    fn collect(&self, events: &[epoll_event], guard: &NoPreempt) -> Batch {
        let mut ready = Batch::new();
        for descriptor in events.iter().filter_map(Epoll::descriptor_of) {
            let list: &List<Interest> = &self.list(descriptor).lock(guard);
            for (parker, task) in interests_in(list, descriptor).filter_map(|i| i.waiter.get()) {
                // SAFETY: the thread needs this lock before it lets its parker go, and if it was
                // committed, it is now ours to resume.
                unsafe {
                    if parker.as_ref().close() == Found::Green {
                        ready.push(Runnable::new(task, State::Parked));
                    }
                }
            }
        }
        ready
    }
}
