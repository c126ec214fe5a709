//! Messages that must get out whatever state the program is in.

use super::errno::failure;
use crate::arch::syscall;

/// Takes no lock, so that a stuck thread cannot hold it up.
pub(crate) fn write_to_stderr(mut text: &[u8]) {
    while !text.is_empty() {
        // SAFETY: the kernel only reads `text`.
        match unsafe { syscall(libc::SYS_write, [2, text.as_ptr() as usize, text.len()]) } {
            written @ 1.. => text = &text[written as usize..],
            error if error == failure(libc::EINTR) => {}
            _ => return,
        }
    }
}
