//! The words in which a monitor is described: what is waited for, and what a signal promises.

/// Who is inside a [`Monitor`](super::Monitor) after a signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Discipline {
    /// Signal and continue. The waiter then competes with newcomers to get back in, so it must
    /// test its condition again. More urgent waiters are woken first.
    ///
    /// This is the fastest, and is how [`Condvar`](crate::Condvar) behaves.
    Mesa,
    /// Signal and continue, in order of seniority. A thread's rank is the moment it called
    /// [`enter`](super::Monitor::enter), and lasts through all its waits. Signals and the monitor
    /// itself always go to the most senior, whatever its priority.
    ///
    /// No newcomer overtakes a signalled waiter, so the kth get of a buffer returns its kth item.
    /// The signaller may still undo the condition before it leaves, so the waiter tests it again.
    FifoMesa,
    /// Signal and wait. The signaller hands the monitor and its worker to the waiter, which finds
    /// the data exactly as the signaller left it. More urgent waiters are chosen first.
    ///
    /// The signaller waits on the urgent queue, ahead of all newcomers, until that waiter leaves
    /// or waits again. Signals nest like calls: the latest signaller resumes first.
    Hoare,
}

/// The name of something to wait for. Each monitor keeps its own queue for each name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Condition(&'static str);

impl Condition {
    /// The condition called `name`. Conditions with equal names are the same condition.
    pub const fn named(name: &'static str) -> Self {
        Self(name)
    }

    /// The name that this condition was given.
    pub const fn name(self) -> &'static str {
        self.0
    }
}
