//! Reports the overflow of a green stack, which to std would be a bare segmentation fault.

use std::io::Write;

use crate::scheduler;
use crate::sys::write_to_stderr;
use crate::task::Local;
use crate::task::thread_stack::{self, ThreadStack};

/// Aborts if the fault that `info` describes lies in the guard of the calling green thread.
pub(super) fn abort_if_overflow(info: &libc::siginfo_t) {
    if info.si_code <= 0 || !scheduler::is_green() {
        return;
    }
    // SAFETY: a fault that the kernel reports has an address.
    let address = unsafe { info.si_addr() } as usize;
    if let Some(stack) = thread_stack::with_own(ThreadStack::stack)
        && stack.guard().contains(&address)
    {
        Local::get()
            .with_task(|task| report(task.name().unwrap_or("<unnamed>"), stack.class().bytes()));
        std::process::abort();
    }
}

/// Allocates nothing: the thread may have overflowed inside the allocator.
fn report(name: &str, size: usize) {
    let (amount, unit) = if size < 1 << 20 { (size >> 10, "KiB") } else { (size >> 20, "MiB") };
    let mut buffer = [0; 1024];
    let mut rest: &mut [u8] = &mut buffer;
    let _ = writeln!(
        rest,
        "\ngreen thread '{name:.200}' overflowed its {amount} {unit} stack; raise it with \
         Builder::stack_size or RUST_MIN_STACK\nfatal runtime error: stack overflow, aborting"
    );
    let unused = rest.len();
    write_to_stderr(&buffer[..buffer.len() - unused]);
}
