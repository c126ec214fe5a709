//! Tells `gdb.py` where a thread's record keeps what, so that the script needs no debug information.

use std::ffi::CStr;
use std::mem::offset_of;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::Task;
use super::local::Local;
use super::state::Green;
use super::thread_stack::ThreadStack;
use super::wait_reason::{WaitKind, WaitReason};
use crate::arch::Context;

/// From a thread pointer to its `Local`.
static LOCAL_OFFSET: AtomicUsize = AtomicUsize::new(0);

/// Shows the order of a string's address and length.
static SAMPLE: &str = "fescue";

/// A name that ends in a zero, and an address or an offset. An empty name ends the table. A register's
/// name follows `$`, the program counter's first, and that of the thread pointer follows `@`.
#[repr(C)]
struct Entry(*const std::ffi::c_char, *const ());

// SAFETY: it is never changed, and only a debugger follows its pointers.
unsafe impl Sync for Entry {}

const fn address<T>(name: &'static CStr, of: &'static T) -> Entry {
    Entry(name.as_ptr(), std::ptr::from_ref(of).cast())
}

const fn offset(name: &'static CStr, offset: usize) -> Entry {
    Entry(name.as_ptr(), std::ptr::without_provenance(offset))
}

const GREEN: usize = offset_of!(Task, green);
const CONTEXT: usize = GREEN + Green::CONTEXT;

#[used]
#[unsafe(no_mangle)]
static FESCUE_LAYOUT: [Entry; 19] = [
    address(c"newest stack", &super::thread_stack::NEWEST),
    address(c"local offset", &LOCAL_OFFSET),
    address(c"sample", &SAMPLE),
    offset(c"stack older", ThreadStack::OLDER),
    offset(c"stack task", ThreadStack::TASK),
    offset(c"task id", offset_of!(Task, id)),
    offset(c"task name", offset_of!(Task, name)),
    offset(c"task state", GREEN + Green::STATE),
    offset(Context::THREAD_POINTER.0, CONTEXT + Context::THREAD_POINTER.1),
    offset(Context::REGISTERS[0].0, CONTEXT + Context::REGISTERS[0].1),
    offset(Context::REGISTERS[1].0, CONTEXT + Context::REGISTERS[1].1),
    offset(Context::REGISTERS[2].0, CONTEXT + Context::REGISTERS[2].1),
    offset(Context::REGISTERS[3].0, CONTEXT + Context::REGISTERS[3].1),
    offset(c"local reason", offset_of!(Local, wait_reason)),
    offset(c"reason kind", offset_of!(WaitReason, kind)),
    offset(c"reason object", offset_of!(WaitReason, object)),
    offset(c"reason outer", offset_of!(WaitReason, outer)),
    offset(c"kind noun", offset_of!(WaitKind, noun)),
    offset(c"", 0),
];

/// Called when the program is loaded. It also makes the linker keep the table.
pub(crate) fn prepare() {
    LOCAL_OFFSET.store(Local::get().address_under(0), Relaxed);
    std::hint::black_box(&FESCUE_LAYOUT);
}
