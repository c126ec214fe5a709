//! fescue's two contestants: the workloads on its own locks and channels, and on std's.

use crate::plan;

macro_rules! workloads_on {
    ($name:ident, $library:ident) => {
        #[path = "."]
        mod $name {
            mod api {
                pub use ::fescue::thread::{JoinHandle, sleep, spawn, yield_now};
                pub use ::$library::sync::{Condvar, Mutex, MutexGuard, mpsc};
                pub use std::net::{TcpListener, TcpStream};

                pub const SLOWDOWN: usize = 1;

                pub fn one_slot<T>() -> (mpsc::SyncSender<T>, mpsc::Receiver<T>) {
                    mpsc::sync_channel(1)
                }
            }

            #[allow(clippy::duplicate_mod, reason = "each copy has another `api`")]
            #[path = "workloads.rs"]
            pub mod workloads;
        }
    };
}

workloads_on!(own, fescue);
workloads_on!(ported, std);

/// Runs the workload that the arguments name, and prints its figure.
pub fn compete(has_std_sync: bool) -> std::io::Result<std::process::ExitCode> {
    let (workload, workers) = plan::arguments();
    let run = if has_std_sync { ported::workloads::run } else { own::workloads::run };
    Ok(::fescue::Runtime::builder().workers(workers).build()?.run(|| {
        assert!(::fescue::thread::is_green());
        let figure = run(&workload);
        // Some workloads leave threads running, for which the runtime would wait.
        println!("{figure}");
        std::process::exit(0)
    }))
}
