//! All that depends on the processor. A port adds a folder beside `x86_64` that supplies the items
//! below, and its target to `build.rs`.
//!
//! | Item | Contract |
//! |---|---|
//! | `Context`, `switch` | Saves what the C ABI has a callee keep, the floating-point mode and flags included, and loads the thread pointer. A saved thread can be unwound from `Context::registers`, and a new one's first frame ends every backtrace. |
//! | `thread_pointer`, `set_thread_pointer` | Read and write the register through which thread-locals are found. |
//! | `Interrupted` | The registers in a signal handler's context. After `inject_call`, the thread calls the function given to `prepare_injection` once the handler has returned, and then goes on with every register as it was. That takes at most `preemption_room` bytes of its stack. |
//! | `Registers`, `copy_words` | Copy the stack of a saved thread, and let an unwinder walk the copy. |
//! | `call_on_stack` | Calls a function on another stack, in a way that can be unwound through. |
//! | `call_with_recovery` | Calls a function, which `Interrupted::recover` can abandon after a fault. |
//! | `jump_to_chosen`, `vfork_between` | Bodies of naked hooks: a jump to a function that is chosen at run time, and `vfork`. |
//! | `switch_protection_keys` | From then on, `switch` carries a thread's rights to protection keys. |
//! | `syscall` | A system call that bypasses libc and leaves `errno` alone. |
//! | `BlockLayout` | Where glibc's `struct pthread` and the static thread-locals lie around the thread pointer. |
//! | `init_block_header`, `has_block_header` | The part of a thread block that the ABI fixes. |
//! | `check_processor` | Refuses, with a reason, a processor or mode in which any of this would not hold. |
//! | constants | `CACHE_LINE`, `RED_ZONE`, `RSEQ_SIGNATURE`, `LEGACY_BLOCKING_CALLS` |
//!
//! The page size is not here: it is a property of the kernel, and is asked for at run time.

#[cfg(all(green, target_arch = "x86_64"))]
mod x86_64;

#[cfg(all(green, target_arch = "x86_64"))]
pub(crate) use x86_64::*;

/// The processors that have a port, for messages.
#[cfg(not(green))]
pub(crate) const SUPPORTED: &str = "x86-64";
