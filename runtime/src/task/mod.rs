//! A thread's record, green or not, and what a thread knows about itself.
//!
//! A [`Task`] is counted, and shares one allocation with the closure and result of its thread. It
//! is never freed with preemption off: the scheduler's own count stays with the thread's stack
//! until a later `spawn` takes that stack.

pub(crate) mod cancel;
#[cfg(green)]
pub(crate) mod debugger;
mod event;
mod id;
mod local;
mod name;
pub(crate) mod os_identity;
pub(crate) mod os_waiters;
mod priority;
mod snapshot;
#[cfg(green)]
pub(crate) mod stack_pool;
#[cfg(green)]
mod state;
pub(crate) mod step;
#[cfg(green)]
pub(crate) mod suspension;
mod task_ref;
#[cfg(green)]
pub(crate) mod thread_stack;
pub(crate) mod wait_list;
pub(crate) mod wait_reason;

use std::alloc::Layout;
use std::sync::atomic::AtomicUsize;

use self::cancel::Cancellation;
use self::priority::AtomicPriority;
use self::wait_reason::Site;

pub use self::event::Event;
pub use self::id::ThreadId;
pub(crate) use self::local::{Local, NoPreempt, own_task, set_os_thread_task, with_own_task};
pub use self::priority::Priority;
pub use self::snapshot::ThreadState;
pub(crate) use self::snapshot::{MAIN_THREAD, Snapshot};
pub(crate) use self::task_ref::TaskRef;
#[cfg(green)]
pub(crate) use self::{
    local::{Pinned, task_of},
    state::{Batch, Claim, Green, Resume, Runnable, State},
};

#[repr(C)]
pub(crate) struct Task {
    #[cfg(green)]
    pub(crate) green: state::Green,
    own_priority: AtomicPriority,
    /// Lent by the waiters of a lock that the thread holds; the lowest level stands for none.
    lent_priority: AtomicPriority,
    /// For `thread::park`. Notified means that the token is there.
    pub(crate) token: Event,
    /// For `setpark`. Notified unless the thread has announced that it will park.
    pub(crate) announcement: Event,
    /// Notified once the thread has ended, and by nothing else.
    pub(crate) ended: Event,
    references: AtomicUsize,
    id: id::LazyId,
    /// An adopted thread learns it when it begins.
    name: name::Name,
    pub(crate) spawned_at: Option<Site>,
    /// The address of the scope that still waits for the thread, or zero.
    pub(crate) scope: AtomicUsize,
    pub(crate) cancellation: Cancellation,
    /// In an exploration, the hook that the thread installs when it begins.
    #[cfg(green)]
    pub(crate) inherited_hook: step::HookCell,
    layout: Layout,
}

/// What is known of a thread before it exists.
#[derive(Default)]
pub(crate) struct SpawnOptions {
    pub(crate) name: Option<Box<str>>,
    /// For an OS thread that has one already.
    pub(crate) id: Option<ThreadId>,
    pub(crate) priority: Priority,
    pub(crate) spawned_at: Option<Site>,
    /// The address of its scope, which begins with a `Cancellation` and outlasts the thread's place in it; or zero.
    pub(crate) scope: usize,
}

impl Task {
    #[inline]
    fn new(options: SpawnOptions, references: usize, layout: Layout) -> Task {
        let SpawnOptions { name, id, priority, spawned_at, scope } = options;
        Task {
            #[cfg(green)]
            green: state::Green::new(),
            own_priority: AtomicPriority::new(priority),
            lent_priority: AtomicPriority::new(Priority::Lowest),
            token: Event::new(),
            announcement: Event::notified(),
            ended: Event::new(),
            references: AtomicUsize::new(references),
            id: id::LazyId::new(id),
            name: name::Name::new(name),
            spawned_at,
            scope: AtomicUsize::new(scope),
            // SAFETY: a task stays in place, and its thread leaves the scope before that ends.
            cancellation: unsafe { Cancellation::new(std::ptr::with_exposed_provenance(scope)) },
            #[cfg(green)]
            inherited_hook: step::HookCell::default(),
            layout,
        }
    }

    pub(crate) fn id(&self) -> ThreadId {
        self.id.get()
    }

    pub(crate) fn name(&self) -> Option<&str> {
        self.name.get()
    }

    /// Does nothing if it has one.
    #[cfg(green)]
    pub(crate) fn set_name(&self, name: &str) {
        self.name.set(name.into());
    }

    /// Whether a green thread has run all its code, the destructors of its thread-locals included.
    #[cfg(green)]
    pub(crate) fn has_ended(&self) -> bool {
        self.ended.is_notified()
    }

    /// Whether it is a green thread of a process that has forked this one.
    #[inline]
    pub(crate) fn stayed_in_parent(&self) -> bool {
        #[cfg(green)]
        return self.green.process().is_some_and(|process| !process.is_current());
        #[cfg(not(green))]
        false
    }

    pub(crate) fn own_priority(&self) -> &AtomicPriority {
        &self.own_priority
    }

    pub(crate) fn lent_priority(&self) -> &AtomicPriority {
        &self.lent_priority
    }

    /// The priority that the thread is scheduled at.
    #[inline]
    pub(crate) fn priority(&self) -> Priority {
        if self.has_normal_priority() {
            Priority::Normal
        } else {
            self.own_priority.get().max(self.lent_priority.get())
        }
    }

    #[inline]
    pub(crate) fn has_normal_priority(&self) -> bool {
        self.own_priority.level().max(self.lent_priority.level()) == Priority::Normal as u8
    }
}
