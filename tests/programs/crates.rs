//! Crates that keep state for each thread, start threads of their own, or handle stacks.

use std::hint::black_box;
use std::time::Duration;

use fescue::thread::{self, Builder};
use rayon::prelude::*;
use testkit::{isolated, on_workers};

use crate::log;
use crate::spinning::{beside_spinners, compute_for, on_threads, take_turns};

fn sum_in_parallel(count: u64) {
    assert_eq!((0..count).into_par_iter().map(|n| 2 * n + 1).sum::<u64>(), count * count);
}

#[test]
fn rayon_takes_work_from_green_threads() {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(2).build().unwrap();
    on_workers(1, || on_threads(20, |index| pool.install(|| sum_in_parallel(index as u64 * 500))));
}

#[test]
fn rayons_own_workers_can_be_green() {
    on_workers(2, || {
        let builder = rayon::ThreadPoolBuilder::new().num_threads(6);
        let pool = builder.spawn_handler(|worker| Builder::new().spawn(|| worker.run()).map(drop));
        let pool = pool.build().unwrap();
        pool.install(|| sum_in_parallel(100_000));
        let indices = pool.broadcast(|_| (rayon::current_thread_index(), thread::is_green()));
        assert_eq!(indices, Vec::from_iter((0..6).map(|index| (Some(index), thread::is_green()))));
    });
}

#[test]
fn each_green_thread_can_run_a_tokio_runtime_of_either_kind() {
    use tokio::runtime::Builder;
    on_workers(1, || {
        on_threads(6, |index| {
            let mut builder =
                if index < 4 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
            let tokio = builder.worker_threads(2).enable_all().build().unwrap();
            let answer = tokio.block_on(async {
                let (sender, receiver) = tokio::sync::oneshot::channel();
                thread::spawn(move || sender.send(index).unwrap());
                let task = tokio::spawn(async {
                    compute_for(500);
                    tokio::time::sleep(Duration::from_millis(2)).await;
                    receiver.await.unwrap()
                });
                task.await.unwrap() + tokio::task::spawn_blocking(|| 100).await.unwrap()
            });
            assert_eq!(answer, index + 100);
        });
    });
}

#[test]
fn a_tracing_span_stays_with_its_thread() {
    isolated(|| {
        log::collect();
        on_workers(2, || {
            on_threads(20, |index| {
                let _entered = tracing::info_span!("job", index).entered();
                for _ in 0..5 {
                    compute_for(150);
                    thread::yield_now();
                    tracing::info!("step of {index}.");
                }
            });
        });
        for index in 0..20 {
            let line = format!(" INFO job{{index={index}}}: programs::crates: step of {index}.");
            assert_eq!(log::lines_with(&format!("step of {index}.")), vec![line; 5]);
        }
    });
}

#[test]
fn stacker_finds_the_bounds_of_the_stack() {
    on_workers(1, || {
        let remaining = Builder::new().stack_size(256 << 10).spawn(stacker::remaining_stack);
        let remaining = remaining.unwrap().join().unwrap().unwrap();
        // glibc may hand an OS thread a larger stack that it has cached.
        assert!((200 << 10..=1 << 20).contains(&remaining), "{remaining}");
    });
}

#[test]
fn a_thread_recurses_parks_and_unwinds_on_stacks_that_stacker_adds() {
    fn descend(depth: usize, at_the_bottom: fn()) -> usize {
        stacker::maybe_grow(48 << 10, 256 << 10, || {
            let frame = black_box([1u8; 1000]);
            if depth.is_multiple_of(500) {
                compute_for(200);
                thread::sleep(Duration::from_micros(50));
            }
            (depth == 0).then(at_the_bottom);
            depth
                .checked_sub(1)
                .map_or(0, |depth| descend(depth, at_the_bottom) + frame[9] as usize)
        })
    }
    let start = |at_the_bottom| {
        Builder::new().stack_size(64 << 10).spawn(move || descend(4_000, at_the_bottom)).unwrap()
    };
    beside_spinners(2, || {
        let (returns, unwinds) = (start(|| ()), start(|| thread::exit()));
        assert_eq!(returns.join().unwrap(), 4_000);
        assert!(unwinds.join().unwrap_err().is::<thread::Exit>());
    });
}

#[test]
fn a_thread_that_spins_on_a_stack_of_its_own_starves_nobody() {
    on_workers(1, || {
        stacker::grow(256 << 10, || {
            assert!(stacker::remaining_stack().unwrap() < 512 << 10, "it is on its first stack");
            take_turns();
        });
    });
}
