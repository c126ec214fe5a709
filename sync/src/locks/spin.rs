//! The one place where the classic locks burn time. Every busy-wait in them turns through here.

/// One turn of a busy-wait. It keeps the worker: only preemption takes that away.
#[inline]
pub(super) fn spin() {
    std::hint::spin_loop();
}
