//! The workloads on may's coroutines.

#[path = "../../../compare/plan.rs"]
mod plan;
#[path = "../../../compare/workloads.rs"]
mod workloads;

mod api {
    pub use may::coroutine::{JoinHandle, sleep, yield_now};
    pub use may::net::{TcpListener, TcpStream};
    pub use may::sync::{Condvar, Mutex, MutexGuard, mpsc};

    pub const SLOWDOWN: usize = 1;

    /// may has no bounded channel. With one token in the ring, that changes nothing.
    pub use may::sync::mpsc::channel as one_slot;

    pub fn spawn<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
        // SAFETY: the workloads keep no thread-local across a switch, and fit may's stacks.
        unsafe { may::coroutine::spawn(body) }
    }
}

fn main() {
    let (workload, workers) = plan::arguments();
    may::config().set_workers(workers);
    println!("{}", api::spawn(move || workloads::run(&workload)).join().unwrap());
}
