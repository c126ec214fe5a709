//! Signal masks, for the test itself and for its children.

use std::os::unix::process::CommandExt;
use std::ptr::null_mut;

use libc::{c_int, sigset_t};
use testkit::Child;

pub fn only(signal: c_int) -> sigset_t {
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigaddset(&mut set, signal);
        set
    }
}

pub fn unblock(signal: c_int) {
    assert_eq!(unsafe { libc::pthread_sigmask(libc::SIG_UNBLOCK, &only(signal), null_mut()) }, 0);
}

pub fn with_all_blocked(child: Child) -> Child {
    let block_all = || unsafe {
        let mut all = std::mem::zeroed();
        libc::sigfillset(&mut all);
        libc::sigprocmask(libc::SIG_SETMASK, &all, null_mut());
        Ok(())
    };
    child.with(|command| _ = unsafe { command.pre_exec(block_all) })
}
