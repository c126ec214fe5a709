//! std's own spawn and join, adopted and on OS threads: `cargo bench --bench adoption`.

use std::thread::{self, JoinHandle};
use std::time::Instant;

const ROUNDS: usize = 9;

/// Nanoseconds for each of `count` empty threads, which are spawned `batch` at a time and then joined.
fn spawn_and_join(count: usize, batch: usize) -> f64 {
    let start = Instant::now();
    for _ in 0..count / batch {
        let handles: Vec<JoinHandle<()>> = (0..batch).map(|_| thread::spawn(|| ())).collect();
        handles.into_iter().for_each(|handle| handle.join().unwrap());
    }
    start.elapsed().as_nanos() as f64 / count as f64
}

/// On a thread of the kind that is measured, or else on the caller.
fn measure(is_from_main: bool, work: impl FnOnce() -> f64 + Send + 'static) -> f64 {
    if is_from_main { work() } else { thread::spawn(work).join().unwrap() }
}

fn main() -> std::io::Result<()> {
    fescue::adopt_std_threads()?;
    assert!(thread::spawn(fescue::thread::is_green).join().unwrap(), "{}", fescue::backend()?);
    println!(
        "| Spawned from | At a time | Adopted (ns) | OS threads (ns) | Times faster |\n|---|--:|--:|--:|--:|"
    );
    for (spawner, is_from_main) in [("another thread", false), ("`main`", true)] {
        for batch in [100, 1] {
            let on_os_threads = move || fescue::with_os_threads(|| spawn_and_join(2_000, batch));
            let rounds: [[f64; 2]; ROUNDS] = std::array::from_fn(|_| {
                [
                    measure(is_from_main, move || spawn_and_join(20_000, batch)),
                    fescue::with_os_threads(|| measure(is_from_main, on_os_threads)),
                ]
            });
            let [green, os] = [0, 1].map(|which| {
                let mut figures = rounds.map(|round| round[which]);
                figures.sort_by(f64::total_cmp);
                figures[ROUNDS / 2]
            });
            println!("| {spawner} | {batch} | {green:.0} | {os:.0} | {:.1} |", os / green);
        }
    }
    Ok(())
}
