//! Preemption and migration leave every register as it was. The tests are in the assembly of one processor.

#[cfg(target_arch = "aarch64")]
mod aarch64;
#[cfg(target_arch = "x86_64")]
mod x86_64;

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fescue::thread;
use testkit::{on_runtime, runtime};

/// Runs `hold` on more threads than there are workers. Each call loads values that depend on its
/// seed, counts itself in, spins until all have, and then checks them; so most are preempted, and
/// then the others run, while they hold those values.
fn all_hold_at_once(hold: impl Fn(u64, &AtomicUsize) + Sync) {
    for workers in [1, 2, 8] {
        on_runtime(runtime(workers).max_spares(0), || {
            for round in 0..5 {
                let (missing, hold) = (&AtomicUsize::new(workers + 4), &hold);
                thread::scope(|s| {
                    for i in 0..missing.load(SeqCst) as u64 {
                        s.spawn(move || {
                            hold((round * 16 + i + 1) * 0x0101_0101_0101_0101, missing)
                        });
                    }
                });
            }
        });
    }
}

#[test]
fn rights_to_a_protection_key_are_inherited_and_stay_with_their_thread() {
    unsafe extern "C" {
        safe fn pkey_alloc(flags: u32, rights: u32) -> i32;
        safe fn pkey_get(key: i32) -> i32;
        safe fn pkey_set(key: i32, rights: u32) -> i32;
    }
    const READ_ONLY: u32 = 2;
    testkit::isolated(|| {
        on_runtime(runtime(1), || {
            let key @ 0.. = pkey_alloc(0, READ_ONLY) else {
                return testkit::not_tested("this machine has no protection keys");
            };
            let keep = |rights: u32| {
                assert_eq!((pkey_get(key), pkey_set(key, rights)), (READ_ONLY as i32, 0));
                thread::sleep(std::time::Duration::from_millis(1));
                assert_eq!(pkey_get(key), rights as i32);
            };
            thread::scope(|s| (0..8).for_each(|i| drop(s.spawn(move || keep(i % 2)))));
        });
    });
}
