//! A tokio program that moves blocking work to green threads: `cargo run --release --example from_tokio`.
//!
//! `spawn_blocking` runs 512 such calls at a time, so these would take over three minutes there.

use std::io;
use std::time::{Duration, Instant};

use fescue::thread;
use tokio::task::JoinSet;

/// Stands for a library that has no async API.
fn look_up(key: u64) -> u64 {
    std::thread::sleep(Duration::from_secs(1));
    key * key
}

async fn handle(request: u64) -> io::Result<u64> {
    let lookup = thread::Builder::new().stack_size(64 << 10).spawn(move || look_up(request))?;
    lookup.await.map_err(|_| io::Error::other("the lookup panicked"))
}

fn main() -> io::Result<()> {
    let requests: u64 = if fescue::backend()?.is_green() { 100_000 } else { 1_000 };
    let start = Instant::now();
    let answers = tokio::runtime::Builder::new_current_thread()
        .build()?
        .block_on(async { (0..requests).map(handle).collect::<JoinSet<_>>().join_all().await });
    let answered = answers.into_iter().collect::<io::Result<Vec<u64>>>()?.len();
    println!("{answered} calls that each block for a second took {:.1?}", start.elapsed());
    Ok(())
}
