//! Gives each exploration a runtime to itself, with one worker and no preemption.

#![forbid(unsafe_code)]

use std::sync::Arc;
use std::time::Duration;

use super::execution::RunSchedule;
use super::failure::Failure;

/// Calls `explore` on a thread of a runtime that no other exploration is using. Fails if the
/// program takes no step for `max_step_time`.
#[track_caller]
#[cfg_attr(not(green), allow(unused_variables))]
pub(super) fn with_runner<R: Send + 'static>(
    program: Arc<dyn Fn() + Send + Sync>,
    max_step_time: Duration,
    explore: impl FnOnce(RunSchedule<'_>) -> R + Send + 'static,
) -> Result<R, Failure> {
    let backend = crate::backend().unwrap_or_else(|error| panic!("{error}"));
    assert!(!crate::task::step::is_exploring(), "an exploration cannot be started inside another");
    #[cfg(green)]
    if backend.is_green() {
        use std::sync::{Mutex, PoisonError};

        use super::runner::Runner;
        use crate::Runtime;
        use crate::sys::process::PerProcess;
        /// Runtimes are reused and never dropped, since the threads of failed schedules stay in
        /// them.
        static UNUSED: PerProcess<Mutex<Vec<Runtime>>> = PerProcess::new(Mutex::default);
        let unused = || UNUSED.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = unused().pop();
        let runtime =
            kept.map_or_else(|| Runtime::builder().workers(1).preemption(false).build(), Ok);
        let runtime = runtime.unwrap_or_else(|error| panic!("{error}"));
        let runner = Runner::new(program);
        let own = Arc::clone(&runner);
        let search = runtime.spawn(move || explore(&|execution| own.run_schedule(execution)));
        return match runner.progress.watch(search, max_step_time) {
            Ok(result) => {
                unused().push(runtime);
                Ok(result.unwrap_or_else(|payload| std::panic::resume_unwind(payload)))
            }
            Err(failure) => {
                std::mem::forget(runtime);
                Err(failure)
            }
        };
    }
    panic!("exploration needs green threads, but this process runs on {backend}")
}
