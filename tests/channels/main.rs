//! Channels, `select!` and `mpsc`, used as a program would use them.

mod delivery;
mod model;
mod mpsc;
mod select;
#[allow(dead_code)]
#[path = "../sync/support.rs"]
mod support;

/// Rendezvous, the smallest buffer, a small one and no limit.
const CAPACITIES: [usize; 4] = [0, 1, 7, usize::MAX];
