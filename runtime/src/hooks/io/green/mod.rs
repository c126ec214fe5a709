//! The green form of each I/O call, which parks the thread where the plain call would block.
//!
//! Each returns the kernel's raw result, or `None` if it has had no effect and wants the plain
//! call.

pub(super) mod accept;
pub(super) mod child;
pub(super) mod connect;
pub(super) mod epoll;
pub(super) mod files;
pub(super) mod poll;
pub(super) mod sockets;
