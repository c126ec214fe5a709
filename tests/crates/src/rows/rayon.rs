//! rayon's global pool, whose threads are adopted.

use rayon::ThreadPoolBuilder;
use rayon::prelude::*;

use super::{Check, Row};
use crate::crowd::{self, THREADS, assert_green};

pub const ROW: Row = Row {
    name: "rayon",
    crates: &["rayon"],
    check: Check::Adopted(check),
    limit: Some(
        "So many callers can [overflow the default stacks](#stacks-in-rayon), as on OS threads.",
    ),
};

/// Enough that a job is split, and sometimes preempted.
const ITEMS: usize = 5_000;

/// While a thread of the pool waits in a `join`, it runs other callers' jobs on the same stack. So
/// that needs room for a job from every caller, on OS threads too.
const STACK_SIZE: usize = THREADS * 128 * 1024;

fn check() -> String {
    ThreadPoolBuilder::new().stack_size(STACK_SIZE).build_global().unwrap();
    crowd::run(|number| {
        let items = (0..ITEMS).into_par_iter().inspect(|_| assert_green());
        let sum: usize = items.map(|item| item + number).sum();
        assert_eq!(sum, ITEMS * (ITEMS - 1) / 2 + ITEMS * number);
    });
    format!(
        "Each thread sums a parallel iterator on the global pool, whose threads are green and have \
         {} MiB stacks",
        STACK_SIZE >> 20
    )
}
