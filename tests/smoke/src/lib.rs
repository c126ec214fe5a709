//! Uses each part of fescue that an unusual build could break: the hooks, which the linker must
//! bind, the thread pointer, which the optimiser must not see through, and the choice of back end.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};
use std::time::Duration;

use fescue::Runtime;
use fescue::thread;

const THREADS: usize = 50;

/// Panics unless threads work, and are green exactly if `expects_green`.
#[unsafe(export_name = "smoke_run")]
pub extern "C" fn run(expects_green: bool) {
    let backend = fescue::backend().unwrap();
    println!("running on {backend}");
    assert_eq!(backend.is_green(), expects_green);
    assert_eq!(thread::spawn(thread::is_green).join().unwrap(), expects_green);
    // With no spares, only the hooks and preemption let a second thread run.
    let lone = Runtime::builder().workers(1).max_spares(0).build().unwrap();
    lone.run(spinners_take_turns);
    let cooperative =
        Runtime::builder().workers(1).max_spares(0).preemption(false).build().unwrap();
    cooperative.run(threads_wait_in_std_and_keep_their_locals);
    threads_wait_in_std_and_keep_their_locals();
    a_c_thread_can_be_cancelled();
    if cfg!(panic = "unwind") {
        let exits = thread::spawn(|| thread::exit());
        assert!(exits.join().unwrap_err().is::<thread::Exit>());
    }
}

fn spinners_take_turns() {
    let token = AtomicUsize::new(0);
    let play = |index: usize| {
        for turn in (index..10).step_by(2) {
            while token.compare_exchange(turn, turn + 1, SeqCst, SeqCst).is_err() {}
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| play(0));
        play(1);
    });
    assert_eq!(token.into_inner(), 10);
}

fn threads_wait_in_std_and_keep_their_locals() {
    thread_local!(static OWN: Cell<usize> = const { Cell::new(0) });
    let (all_here, total): (Barrier, Mutex<usize>) = (Barrier::new(THREADS), Mutex::new(0));
    let take_part = |number: usize| {
        assert_eq!(OWN.replace(number), 0);
        all_here.wait();
        std::thread::sleep(Duration::from_millis(1));
        *total.lock().unwrap() += OWN.get();
    };
    thread::scope(|scope| {
        (1..=THREADS).for_each(|number| drop(scope.spawn(move || take_part(number))));
    });
    assert_eq!(total.into_inner().unwrap(), THREADS * (THREADS + 1) / 2);
}

/// Cancellation unwinds, which under `panic = "abort"` no frame of Rust's allows.
fn a_c_thread_can_be_cancelled() {
    type Main = extern "C" fn(*mut libc::c_void) -> *mut libc::c_void;
    // SAFETY: each function takes one integer at most, and never returns.
    unsafe {
        for blocker in [libc::pause as *const (), libc::sleep as *const ()] {
            let (main, forever) = (std::mem::transmute::<*const (), Main>(blocker), i32::MAX as _);
            let (mut thread, mut result) = (0, std::ptr::null_mut());
            assert_eq!(libc::pthread_create(&mut thread, std::ptr::null(), main, forever), 0);
            assert_eq!(
                (libc::pthread_cancel(thread), libc::pthread_join(thread, &mut result)),
                (0, 0)
            );
            assert_eq!(result as isize, -1);
        }
    }
}
