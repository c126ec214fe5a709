//! The hook that keeps the nesting of epoll instances in a poller from failing the program's own calls.

use libc::{c_int, epoll_event};
use nix::errno::Errno;

use crate::scheduler;

hooks! {
    fn epoll_ctl(epoll: c_int, operation: c_int, fd: c_int, event: *mut epoll_event) -> c_int {
        let before = Errno::last_raw();
        // SAFETY: libc's function gets its caller's arguments unchanged.
        let call = || unsafe { epoll_ctl::next(epoll, operation, fd, event) } == 0;
        let may_be_nesting = || operation == libc::EPOLL_CTL_ADD && matches!(Errno::last(), Errno::EINVAL | Errno::ELOOP);
        if call() || (may_be_nesting() && scheduler::without_nesting(epoll, call)) {
            Errno::set_raw(before);
            return 0;
        }
        -1
    }
}
