//! Priority inheritance: a lock that knows its holder, and the graph of who waits for whom.
//!
//! A thread is lent the priority of the most urgent thread that waits for any lock it holds. That
//! waiter's priority may itself be lent, so each change is carried down the chain of holders.
//!
//! A lock is in the graph exactly while it has waiters, who borrow it, so its address can name it.
//! Without waiters it never touches the graph. The graph is locked before any lock's own state, and
//! both are held with preemption off, or they would themselves cause priority inversion.
//!
//! Waiters are kept in maps, and not in the runtime's `WaitList`, because a waiter's priority can
//! change while it waits, and another thread must then find it and sort it again.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::ptr;
use std::sync::Arc;

use fescue_runtime::internal::{Event, PerProcess, effective_priority, lend_priority};
use fescue_runtime::thread::{self, Priority, Thread, ThreadId, without_preemption};

use crate::raw::deadline::Deadline;
use crate::raw::lock::Lock;

static GRAPH: PerProcess<Lock<Graph>> = PerProcess::new(|| Lock::new(Graph::default()));

type LockId = usize;

/// A waiter's position in a queue: most urgent first, then by arrival.
type Ticket = (Reverse<Priority>, u64);

#[derive(Default)]
struct Graph {
    queues: BTreeMap<LockId, Queue>,
    /// Only threads that wait, or are waited for.
    threads: HashMap<ThreadId, Edges, BuildHasherDefault<DefaultHasher>>,
    arrivals: u64,
}

struct Queue {
    holder: Thread,
    waiters: BTreeMap<Ticket, Waiter>,
}

struct Waiter {
    thread: Thread,
    /// Notified when the lock is handed to this thread.
    granted: Arc<Event>,
}

#[derive(Default)]
struct Edges {
    waits_for: Option<(LockId, Ticket)>,
    /// The locks that this thread holds and others wait for.
    holds: Vec<LockId>,
}

impl Graph {
    fn edges(&mut self, thread: &Thread) -> &mut Edges {
        self.threads.entry(thread.id()).or_default()
    }

    fn queue(&mut self, lock: LockId) -> &mut Queue {
        self.queues.get_mut(&lock).expect("a lock with waiters is in the graph")
    }

    /// Records that `holder` keeps `waiters` waiting for `lock`, and says whether there are any.
    fn attach(&mut self, lock: LockId, holder: &Thread, waiters: BTreeMap<Ticket, Waiter>) -> bool {
        let contended = !waiters.is_empty();
        if contended {
            self.queues.insert(lock, Queue { holder: holder.clone(), waiters });
            self.edges(holder).holds.push(lock);
        }
        contended
    }

    /// Undoes [`Graph::attach`], and returns the waiters.
    fn detach(&mut self, lock: LockId) -> BTreeMap<Ticket, Waiter> {
        let Some(queue) = self.queues.remove(&lock) else { return BTreeMap::new() };
        self.edges(&queue.holder).holds.retain(|held| *held != lock);
        queue.waiters
    }

    /// Recomputes the priority lent to `thread`, and then to each holder that it waits behind. This
    /// stops where nothing changes, so it ends even on a deadlock's cycle.
    fn propagate(&mut self, mut thread: Thread) {
        loop {
            let edges = self.threads.entry(thread.id()).or_default();
            let lent = (edges.holds.iter())
                .filter_map(|lock| self.queues[lock].waiters.keys().next())
                .map(|(Reverse(priority), _)| *priority)
                .max();
            lend_priority(&thread, lent);

            let Some((lock, old)) = edges.waits_for else {
                if edges.holds.is_empty() {
                    self.threads.remove(&thread.id());
                }
                return;
            };
            let new = (Reverse(effective_priority(&thread)), old.1);
            if new == old {
                return;
            }
            self.edges(&thread).waits_for = Some((lock, new));
            let queue = self.queue(lock);
            let waiter = queue.waiters.remove(&old).expect("a waiter is in its queue");
            queue.waiters.insert(new, waiter);
            thread = queue.holder.clone();
        }
    }
}

struct State {
    holder: Option<Thread>,
    /// Whether the lock is in the graph. If so, `holder` changes only under the graph's lock.
    contended: bool,
}

/// A lock that is always handed to its most urgent waiter.
pub(crate) struct InheritingLock {
    state: Lock<State>,
}

impl InheritingLock {
    pub(crate) const fn new() -> Self {
        Self { state: Lock::new(State { holder: None, contended: false }) }
    }

    fn id(&self) -> LockId {
        ptr::from_ref(self).addr()
    }

    pub(crate) fn try_lock(&self) -> bool {
        let me = thread::current();
        let refused = without_preemption(|| match &mut self.state.lock().holder {
            Some(_) => Some(me),
            vacant => vacant.replace(me),
        });
        refused.is_none()
    }

    #[cold]
    pub(crate) fn lock_contended(&self, deadline: &mut Deadline) -> bool {
        if deadline.is_now() {
            return false;
        }
        let me = &thread::current();
        let Some(granted) = without_preemption(|| self.take_or_join_queue(me)) else { return true };
        granted.is_notified()
            || deadline.wait_for(&granted)
            || !without_preemption(|| self.leave_queue(me))
    }

    /// Returns the event to wait on, unless the lock has come free.
    fn take_or_join_queue(&self, me: &Thread) -> Option<Arc<Event>> {
        let granted = Arc::new(Event::new());
        let mut graph = GRAPH.lock();
        let mut state = self.state.lock();
        let Some(holder) = state.holder.clone() else {
            state.holder = Some(me.clone());
            return None;
        };
        graph.arrivals += 1;
        let ticket = (Reverse(effective_priority(me)), graph.arrivals);
        graph.edges(me).waits_for = Some((self.id(), ticket));

        let mut waiters = graph.detach(self.id());
        waiters.insert(ticket, Waiter { thread: me.clone(), granted: Arc::clone(&granted) });
        state.contended = graph.attach(self.id(), &holder, waiters);
        graph.propagate(holder);
        Some(granted)
    }

    /// Takes back what this thread lent. False means that it has been handed the lock after all.
    fn leave_queue(&self, me: &Thread) -> bool {
        let mut graph = GRAPH.lock();
        let ticket = graph.edges(me).waits_for.take();
        if let Some((lock, ticket)) = ticket {
            let holder = graph.queue(lock).holder.clone();
            let mut waiters = graph.detach(lock);
            waiters.remove(&ticket);
            self.state.lock().contended = graph.attach(lock, &holder, waiters);
            graph.propagate(holder);
        }
        graph.propagate(me.clone());
        ticket.is_some()
    }

    /// # Safety
    ///
    /// The calling thread holds the lock.
    pub(crate) unsafe fn unlock(&self) {
        without_preemption(|| {
            let mut state = self.state.lock();
            if state.contended {
                drop(state);
                self.hand_off();
            } else {
                state.holder = None;
            }
        });
    }

    #[cold]
    fn hand_off(&self) {
        let mut graph = GRAPH.lock();
        let mut state = self.state.lock();
        let me = state.holder.take();
        let mut waiters = graph.detach(self.id());
        // The last waiter may have timed out while neither lock was held.
        if let Some((_, next)) = waiters.pop_first() {
            graph.edges(&next.thread).waits_for = None;
            state.contended = graph.attach(self.id(), &next.thread, waiters);
            state.holder = Some(next.thread.clone());
            graph.propagate(next.thread);
            next.granted.notify();
        }
        drop(state);
        // Give up the lent priority last, or a thread of medium priority could run before the wake.
        if let Some(me) = me {
            graph.propagate(me);
        }
    }
}
