//! The description of one thread, in a dump or a deadlock report.

use std::collections::HashMap;
use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::foreign_wait::ForeignWait;
use crate::handle::Thread;
use crate::task::wait_reason::{WaitClass, WaitSnapshot};
use crate::task::{MAIN_THREAD, Priority, Snapshot, SpawnOptions, TaskRef, ThreadId, ThreadState};

/// One thread, as it was when it was looked at. Its `Display` is a line or two of prose.
#[derive(Clone, Debug)]
pub struct ThreadInfo {
    pub(super) thread: Thread,
    std_id: Option<u64>,
    pub(super) is_green: bool,
    state: ThreadState,
    priority: Priority,
    pub(super) wait: Option<WaitInfo>,
    pub(super) backtrace: Option<Arc<str>>,
}

/// What a thread waits for.
#[derive(Clone, Debug)]
pub struct WaitInfo {
    pub(super) reason: WaitSnapshot,
    has_timeout: bool,
    pub(super) holder: Option<Thread>,
    pub(super) foreign: Option<ForeignWait>,
}

impl ThreadInfo {
    /// The thread's id.
    #[must_use]
    pub fn id(&self) -> ThreadId {
        self.thread.id()
    }

    /// The number in the thread's [`std::thread::ThreadId`], as logs print it. Known only in a dump, and
    /// only if the thread has a name, was spawned through std, or has asked std for its id.
    ///
    /// ```
    /// # if !fescue::backend().unwrap().is_green() { return }
    /// let find_self = || {
    ///     let in_log = format!("{:?}", std::thread::current().id());
    ///     let dump = fescue::inspect::dump();
    ///     dump.threads().iter().flat_map(|one| one.std_id()).any(|id| format!("ThreadId({id})") == in_log)
    /// };
    /// assert!(fescue::thread::spawn(find_self).join().unwrap());
    /// ```
    #[must_use]
    pub fn std_id(&self) -> Option<u64> {
        self.std_id
    }

    /// The thread's name, as it was given.
    #[must_use]
    pub fn name(&self) -> Option<&str> {
        self.thread.name()
    }

    /// False for an OS thread, which is listed only while it waits in fescue.
    #[must_use]
    pub fn is_green(&self) -> bool {
        self.is_green
    }

    /// What the thread was doing.
    #[must_use]
    pub fn state(&self) -> ThreadState {
        self.state
    }

    /// The priority that it was scheduled at, which may have been lent to it.
    #[must_use]
    pub fn priority(&self) -> Priority {
        self.priority
    }

    /// The call that spawned it, if fescue did.
    #[must_use]
    pub fn spawned_at(&self) -> Option<&'static Location<'static>> {
        self.thread.0.spawned_at
    }

    /// What it waited for, if it was parked.
    #[must_use]
    pub fn wait(&self) -> Option<&WaitInfo> {
        self.wait.as_ref()
    }

    /// Its frames, innermost first, if they were asked for and it was on no worker.
    #[must_use]
    pub fn backtrace(&self) -> Option<&str> {
        self.backtrace.as_deref()
    }

    pub(super) fn write_origin(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.priority != Priority::Normal {
            write!(f, ", priority {:?}", self.priority)?;
        }
        match self.spawned_at() {
            Some(site) => write!(f, ", spawned at {site}"),
            None if self.is_green => write!(f, ", spawned through std"),
            None => write!(f, ", an OS thread"),
        }
    }
}

impl WaitInfo {
    /// The kind of thing waited for, such as `"Mutex"`, `"join"` or `"sleep"`, or the name of a
    /// monitor's condition.
    #[must_use]
    pub fn kind(&self) -> &'static str {
        self.reason.noun
    }

    /// The address of that thing, which tells whether two threads wait for the same. Zero if none.
    #[must_use]
    pub fn address(&self) -> usize {
        self.reason.object
    }

    /// The call that waits. Unknown for a wait that came through a hook, though `Display` may find its line.
    #[must_use]
    pub fn location(&self) -> Option<&'static Location<'static>> {
        self.reason.site
    }

    /// The thread that holds the lock or is being joined, if it is among those listed.
    #[must_use]
    pub fn holder(&self) -> Option<ThreadId> {
        self.holder.as_ref().map(Thread::id)
    }

    /// Whether the wait ends by itself in time.
    #[must_use]
    pub fn has_timeout(&self) -> bool {
        self.has_timeout
    }

    #[cfg(green)]
    pub(super) fn is_foreign(&self) -> bool {
        self.reason.class == WaitClass::Foreign
    }

    /// Without `details`, the text holds for all threads that wait at this line.
    pub(super) fn write(&self, f: &mut fmt::Formatter<'_>, details: bool) -> fmt::Result {
        let noun = self.foreign.as_ref().map_or(self.kind(), |foreign| &foreign.noun);
        let holder = self.holder.as_ref().filter(|_| details).map(Named);
        match (self.reason.class, &holder) {
            (WaitClass::Join, Some(holder)) => write!(f, "waits to join {holder}")?,
            (WaitClass::Join, None) => write!(f, "waits to join a thread")?,
            (WaitClass::Scope, _) => write!(f, "waits for the threads of its scope")?,
            (WaitClass::Condition, _) => write!(f, "waits for '{}'", self.kind().escape_debug())?,
            _ if self.address() == 0 => write!(f, "waits in {}", self.kind())?,
            _ if details => write!(f, "waits for {noun} {:#x}", self.address())?,
            _ if noun != self.kind() => write!(f, "waits for {noun}")?,
            _ => write!(f, "waits for some {}", self.kind())?,
        }
        if let Some(site) = self.location() {
            write!(f, " at {site}")?;
        } else if let Some(foreign) = &self.foreign {
            write!(f, " at {}", foreign.caller)?;
        }
        match (self.reason.class, holder) {
            (WaitClass::Scope, Some(member)) => write!(f, ", among them {member}"),
            (WaitClass::Join, _) => Ok(()),
            (WaitClass::Condition, Some(holder)) => write!(f, ", in a monitor held by {holder}"),
            (_, Some(holder)) => write!(f, ", held by {holder}"),
            _ if self.has_timeout && self.reason.class != WaitClass::External => {
                write!(f, ", with a timeout")
            }
            _ => Ok(()),
        }
    }
}

/// A thread's number and name. The name is escaped, so that it cannot steer a terminal.
pub(super) struct Named<'a>(pub(super) &'a Thread);

impl fmt::Display for Named<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "thread {}", self.0.0.id().number())?;
        self.0.name().map_or(Ok(()), |name| write!(f, " '{}'", name.escape_debug()))
    }
}

impl fmt::Display for ThreadInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Named(&self.thread))?;
        self.write_origin(f)?;
        self.std_id.map_or(Ok(()), |id| write!(f, ", as ThreadId({id})"))?;
        write!(f, "\n    ")?;
        self.write_activity(f, true)
    }
}

impl ThreadInfo {
    pub(super) fn write_activity(&self, f: &mut fmt::Formatter<'_>, details: bool) -> fmt::Result {
        match (&self.wait, self.state) {
            (Some(wait), _) => wait.write(f, details),
            (None, ThreadState::Running) => write!(f, "is running"),
            (None, ThreadState::Ready) => write!(f, "is ready to run"),
            (None, ThreadState::Parked) => write!(f, "is parked"),
        }
    }
}

/// Describes `snapshots`, and works out which of them holds what another waits for.
pub(super) fn describe(snapshots: &[Snapshot]) -> Vec<ThreadInfo> {
    let threads: Vec<Thread> = snapshots.iter().map(handle).collect();
    let mut by_address: HashMap<usize, &Thread> = HashMap::new();
    for (snapshot, thread) in snapshots.iter().zip(&threads) {
        by_address.extend([(snapshot.address, thread), (thread.0.as_ptr().addr().get(), thread)]);
    }
    let describe_one = |(snapshot, thread): (&Snapshot, &Thread)| {
        let wait = snapshot.wait.map(|reason| {
            let holder =
                reason.holder.or((reason.class == WaitClass::Join).then_some(reason.object));
            let holder = holder.and_then(|at| by_address.get(&at).copied().cloned());
            WaitInfo { reason, has_timeout: snapshot.has_timeout, holder, foreign: None }
        });
        let (is_green, state, priority) = (snapshot.is_green, snapshot.state, thread.0.priority());
        ThreadInfo {
            thread: thread.clone(),
            std_id: snapshot.std_id,
            is_green,
            state,
            priority,
            wait,
            backtrace: None,
        }
    };
    #[cfg_attr(not(green), allow(unused_mut))]
    let mut all: Vec<ThreadInfo> = snapshots.iter().zip(&threads).map(describe_one).collect();
    #[cfg(green)]
    super::backtrace::explain_foreign_waits(&mut all);
    all
}

/// An OS thread that has never asked for its handle has no task, so one is made for the report.
fn handle(snapshot: &Snapshot) -> Thread {
    Thread(snapshot.task.clone().unwrap_or_else(|| {
        let (id, named) = snapshot.identity.clone().unzip();
        let is_main = snapshot.address == MAIN_THREAD.load(Ordering::Relaxed);
        let name = named
            .flatten()
            .and_then(|named| named.name().map(Box::from))
            .or_else(|| is_main.then(|| "main".into()));
        let [task] = TaskRef::new(SpawnOptions { name, id, ..SpawnOptions::default() }, ());
        task
    }))
}
