//! Gives each exploration a runtime to itself, with one worker and no preemption.

#![forbid(unsafe_code)]

use std::sync::Arc;

use super::execution::RunSchedule;

/// Calls `explore` on a thread of a runtime that no other exploration is using.
#[track_caller]
#[cfg_attr(not(green), allow(unused_variables))]
pub(super) fn with_runner<R: Send>(
    program: Arc<dyn Fn() + Send + Sync>,
    explore: impl FnOnce(RunSchedule<'_>) -> R + Send,
) -> R {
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
        let run = std::panic::AssertUnwindSafe(|| {
            runtime.run(|| explore(&|execution| runner.run_schedule(execution)))
        });
        let result = std::panic::catch_unwind(run);
        unused().push(runtime);
        return result.unwrap_or_else(|payload| std::panic::resume_unwind(payload));
    }
    panic!("exploration needs green threads, but this process runs on {backend}")
}
