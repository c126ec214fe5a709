//! The everyday locks of `fescue::sync`, used as a program would use them.

mod barrier;
mod condvar;
mod inheritance;
mod mutex;
mod rwlock;
mod semaphore;
mod std_parity;
mod support;
