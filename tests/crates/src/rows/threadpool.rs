//! threadpool, with as many threads as there are jobs.

use std::sync::{Arc, Barrier, mpsc};

use threadpool::ThreadPool;

use super::{Check, Row};
use crate::crowd::{self, THREADS, assert_green};
use crate::table::grouped;

pub const ROW: Row =
    Row { name: "threadpool", crates: &["threadpool"], check: Check::Adopted(check), limit: None };

fn check() -> String {
    let (pool, all_running) = (ThreadPool::new(THREADS), Arc::new(Barrier::new(THREADS)));
    crowd::run(|number| {
        let ((result, received), all_running) = (mpsc::channel(), all_running.clone());
        pool.execute(move || {
            assert_green();
            all_running.wait();
            result.send(number * number).unwrap();
        });
        assert_eq!(received.recv(), Ok(number * number));
    });
    pool.join();
    format!(
        "Each thread gives a job to a pool of {}, and all the jobs run at once",
        grouped(THREADS)
    )
}
