//! The workloads on std's threads.

#[path = "../../../compare/plan.rs"]
mod plan;
#[path = "../../../compare/workloads.rs"]
mod workloads;

mod api {
    pub use std::net::{TcpListener, TcpStream};
    pub use std::sync::{Condvar, Mutex, MutexGuard, mpsc};
    pub use std::thread::{JoinHandle, sleep, spawn, yield_now};

    /// The workloads that switch or spawn are cut to a tenth, or they would take minutes.
    pub const SLOWDOWN: usize = 10;

    pub fn one_slot<T>() -> (mpsc::SyncSender<T>, mpsc::Receiver<T>) {
        mpsc::sync_channel(1)
    }
}

fn main() {
    println!("{}", workloads::run(&plan::arguments().0));
}
