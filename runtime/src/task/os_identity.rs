//! Who an OS thread is, before it has a task. A wait cannot make one, since it may be inside the allocator.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::thread::Thread;

use super::ThreadId;
use super::id::LazyId;

pub(super) struct OsIdentity {
    id: LazyId,
    /// std's handle, if that has a name.
    named: Cell<Option<ManuallyDrop<Thread>>>,
}

thread_local!(static OWN: OsIdentity = const { OsIdentity { id: LazyId::new(None), named: Cell::new(None) } });

impl OsIdentity {
    pub(super) fn own() -> *const OsIdentity {
        OWN.with(std::ptr::from_ref)
    }

    pub(super) fn own_id() -> ThreadId {
        OWN.with(|own| own.id.get())
    }

    /// Does not allocate.
    ///
    /// # Safety
    /// The thread must be unable to leave a wait, and no other may call this meanwhile.
    pub(super) unsafe fn read(this: *const OsIdentity) -> (ThreadId, Option<Thread>) {
        // SAFETY: its own thread does not use it now.
        unsafe { ((*this).id.get(), (*(*this).named.as_ptr()).as_deref().cloned()) }
    }

    /// At the thread's end.
    pub(super) fn release() {
        drop(OWN.with(|own| own.named.take()).map(ManuallyDrop::into_inner));
    }
}

/// For an OS thread that std may just have named.
#[cfg(green)]
pub(crate) fn note_std_name() {
    if let Some(named) = Some(std::thread::current()).filter(|own| own.name().is_some()) {
        OsIdentity::release();
        OWN.with(|own| own.named.set(Some(ManuallyDrop::new(named))));
        crate::sys::on_thread_exit(super::local::release_os_thread);
    }
}
