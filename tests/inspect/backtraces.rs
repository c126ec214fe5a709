//! A backtrace may be cut short, but never faults, wherever its thread was preempted.

use std::hint::black_box;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fescue::{inspect, thread};
use testkit::{green_only, isolated, on_runtime, runtime};

fn dump_while_threads_repeat(work: fn()) {
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    if !green_only() {
        return;
    }
    isolated(|| {
        on_runtime(runtime(1).slice(Duration::from_micros(20)), || {
            (0..4).for_each(|_| {
                drop(thread::spawn(move || {
                    while !IS_DONE.load(SeqCst) {
                        work()
                    }
                }))
            });
            let mut found = 0;
            while found < 100 {
                thread::yield_now();
                found += inspect::dump_with_backtraces()
                    .threads()
                    .iter()
                    .filter(|one| one.backtrace().is_some())
                    .count();
            }
            IS_DONE.store(true, SeqCst);
        });
    });
}

#[test]
fn in_a_stack_probe() {
    dump_while_threads_repeat(|| _ = black_box(&mut MaybeUninit::<[u8; 1 << 20]>::uninit()));
}

#[test]
fn while_unwinding() {
    dump_while_threads_repeat(|| {
        drop(std::panic::catch_unwind(|| std::panic::resume_unwind(Box::new(()))))
    });
}

#[test]
#[cfg(target_arch = "x86_64")]
fn where_the_unwind_information_points_at_no_memory() {
    #[unsafe(naked)]
    extern "C" fn misleading() {
        std::arch::naked_asm!(
            ".cfi_startproc",
            "push rbp",
            "mov ebp, 4096",
            ".cfi_def_cfa rbp, 16",
            "mov ecx, 100000",
            "2: loop 2b",
            "pop rbp",
            "ret",
            ".cfi_endproc",
        )
    }
    dump_while_threads_repeat(|| misleading());
}
