//! All that depends on the processor. A port adds a folder that supplies the items
//! below, and its target to `build.rs`.
//!
//! | Item | Contract |
//! |---|---|
//! | `Context`, `switch` | Saves what the C ABI has a callee keep, the floating-point mode and flags included, and loads the thread pointer. A saved thread can be unwound from `Context::registers`, and a new one's first frame ends every backtrace. |
//! | `thread_pointer`, `set_thread_pointer` | Read and write the register through which thread-locals are found. |
//! | `Interrupted` | The registers in a signal handler's context. After `inject_call`, the thread calls the function given to `prepare_injection` once the handler has returned, and then goes on with every register as it was. That takes at most `preemption_room` bytes of its stack. `obstacle` names any state that it could not keep. |
//! | `Registers`, `copy_words`, `walk_changes_os_thread` | Copy the stack of a saved thread, and let an unwinder walk the copy. |
//! | `call_on_stack` | Calls a function on another stack, in a way that can be unwound through. |
//! | `call_with_recovery` | Calls a function, which `Interrupted::recover` can abandon after a fault. |
//! | `jump_to_chosen`, `vfork_between` | Bodies of naked hooks: a jump to a function that is chosen at run time, and `vfork`. |
//! | `switch_protection_keys` | From then on, `switch` carries a thread's rights to protection keys. |
//! | `syscall` | A system call that bypasses libc and leaves `errno` alone. |
//! | `BlockLayout` | Where glibc's `struct pthread` and the static thread-locals lie around the thread pointer. |
//! | `init_block_header`, `has_block_header` | The part of a thread block that the ABI fixes. |
//! | `check_processor` | Refuses, with a reason, a processor or mode in which any of this would not hold. |
//! | constants | `CACHE_LINE`, `RED_ZONE`, `RSEQ_SIGNATURE`, `LEGACY_BLOCKING_CALLS`; `ONLY_ON_REQUEST`, the reason why `auto` keeps OS threads, if it does |
//!
//! The page size is not here: it is a property of the kernel, and is asked for at run time.

#[cfg(green)]
mod interrupted;
#[cfg(green)]
#[cfg_attr(target_arch = "aarch64", path = "aarch64/mod.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64/mod.rs")]
mod port;
#[cfg(green)]
mod registers;

#[cfg(green)]
pub(crate) use self::{interrupted::Interrupted, port::*, registers::Registers};

/// Returns the function for `jump_to_chosen` to jump to.
#[cfg(green)]
pub(crate) type Chooser = extern "C" fn(*const (), usize) -> *const ();

/// For the trampoline and the scheduler's frames, unoptimised, with room to spare.
#[cfg(green)]
const SCHEDULER_FRAMES: usize = 8 * 1024;

/// The processors that have a port, for messages.
#[cfg(not(green))]
pub(crate) const SUPPORTED: &str = "x86-64 or aarch64";
#[cfg(not(green))]
pub(crate) const ONLY_ON_REQUEST: Option<&str> = None;
