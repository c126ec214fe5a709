//! Whom a cancel or a deadline reaches, and the waits in `fescue::sync` that they end.

use std::panic::catch_unwind;
use std::sync::{Arc, Barrier};
use std::time::Duration;

use fescue::Runtime;
use fescue::sync::channel::{self, RecvCancelError, SendCancelError};
use fescue::sync::{Semaphore, select};
use fescue::thread::CancelError::{self, Cancelled, TimedOut};
use fescue::thread::{self, checkpoint, shielded, with_timeout};
use testkit::{Child, isolated, on_each_runtime, on_workers, runtime, watchdog};

const MOMENT: Duration = Duration::from_millis(2);

fn sleep_for_ever() -> CancelError {
    thread::sleep_cancellable(Duration::MAX).unwrap_err()
}

/// Waits at the bottom of that many scopes, each opened by a thread of the last.
fn nested(depth: usize) -> CancelError {
    match depth.checked_sub(1) {
        Some(below) => thread::scope(|s| s.spawn(|| nested(below)).join().unwrap()),
        None => sleep_for_ever(),
    }
}

/// Each would wait for ever.
const WAITS: [fn() -> CancelError; 6] = [
    sleep_for_ever,
    || nested(20),
    || Semaphore::new(0).acquire_cancellable().unwrap_err(),
    || {
        let (_sender, receiver) = channel::unbounded::<()>();
        let Err(RecvCancelError::Cancelled(reason)) = receiver.recv_cancellable() else { panic!() };
        reason
    },
    || {
        let (sender, _receiver) = channel::rendezvous();
        let Err(SendCancelError::Cancelled(7, reason)) = sender.send_cancellable(7) else {
            panic!()
        };
        reason
    },
    || {
        let (_sender, receiver) = channel::unbounded::<()>();
        select! {
            recv(receiver) -> _ => panic!(),
            cancelled -> reason => reason,
            timeout(Duration::from_secs(1000)) => panic!(),
        }
    },
];

#[test]
fn a_cancel_ends_each_wait_whenever_it_comes() {
    on_each_runtime(|| {
        for (wait, pause) in
            WAITS.into_iter().flat_map(|wait| [(wait, Duration::ZERO), (wait, MOMENT)])
        {
            let waiter = thread::spawn(move || (wait(), wait(), thread::is_cancelled()));
            thread::sleep(pause);
            waiter.thread().cancel();
            assert_eq!(waiter.join().unwrap(), (Cancelled, Cancelled, true));
        }
    });
}

#[test]
fn so_it_does_on_an_os_thread_that_has_waited_long() {
    watchdog(|| {
        // Long enough for the thread to have looked for a deadlock in between.
        let cancel_later =
            |own: thread::Thread| (thread::sleep(Duration::from_millis(300)), own.cancel());
        let wait_all = move || {
            (
                thread::spawn({
                    let own = thread::current();
                    move || cancel_later(own)
                }),
                WAITS.map(|wait| wait()),
            )
                .1
        };
        assert_eq!(std::thread::spawn(wait_all).join().unwrap(), [Cancelled; 6]);
    });
}

#[test]
fn a_deadline_ends_each_wait_and_the_earlier_of_two_wins() {
    on_workers(2, || {
        for wait in WAITS {
            assert_eq!(with_timeout(MOMENT, || with_timeout(Duration::MAX, wait)), TimedOut);
            assert_eq!(
                with_timeout(Duration::MAX, || (with_timeout(Duration::ZERO, wait), checkpoint())),
                (TimedOut, Ok(()))
            );
        }
        assert!(catch_unwind(|| with_timeout(Duration::ZERO, || thread::exit())).is_err());
        assert_eq!((thread::sleep_cancellable(MOMENT), thread::is_cancelled()), (Ok(()), false));
    });
}

#[test]
fn a_scope_cancels_its_own_threads_and_no_others() {
    on_each_runtime(|| {
        thread::scope(|outer| {
            let bystander = outer.spawn(|| (thread::park(), checkpoint()).1);
            thread::scope(|s| {
                let early = Vec::from_iter((0..20).map(|depth| s.spawn(move || nested(depth % 3))));
                s.spawn(|| (thread::sleep(MOMENT), s.cancel())).join().unwrap();
                assert!(
                    early
                        .into_iter()
                        .chain([s.spawn(sleep_for_ever)])
                        .all(|one| one.join().unwrap() == Cancelled)
                );
                assert_eq!(
                    s.spawn(|| thread::spawn(checkpoint).join().unwrap()).join().unwrap(),
                    Ok(())
                );
            });
            bystander.thread().unpark();
            assert_eq!((bystander.join().unwrap(), checkpoint()), (Ok(()), Ok(())));
        });
    });
}

#[test]
fn a_shield_holds_off_both_and_covers_its_scopes() {
    on_workers(2, || {
        thread::current().cancel();
        let nap = || thread::sleep_cancellable(MOMENT);
        with_timeout(Duration::ZERO, || {
            assert_eq!(
                shielded(|| (nap(), thread::scope(|s| s.spawn(nap).join().unwrap()))),
                (Ok(()), Ok(()))
            );
            assert_eq!(thread::scope(|s| s.spawn(|| shielded(nap)).join().unwrap()), Ok(()));
            assert_eq!(shielded(|| with_timeout(MOMENT, || nested(2))), TimedOut);
        });
        assert_eq!(nap(), Err(Cancelled));
    });
}

#[test]
fn what_is_ready_goes_before_a_cancel_and_other_waits_go_on() {
    on_workers(1, || {
        thread::current().cancel();
        let (sender, receiver) = channel::bounded(2);
        assert_eq!(
            (sender.send_cancellable(1), sender.send_cancellable(2), receiver.recv_cancellable()),
            (Ok(()), Ok(()), Ok(1))
        );
        assert_eq!(
            select! { cancelled -> _ => 0, recv(receiver) -> message => message.unwrap() },
            2
        );
        thread::spawn(move || (thread::sleep(MOMENT), sender.send(3)));
        assert_eq!((receiver.recv(), receiver.recv().is_err()), (Ok(3), true));
        assert_eq!(receiver.recv_cancellable(), Err(RecvCancelError::Disconnected));
    });
}

#[test]
fn a_join_with_a_timeout_gives_the_handle_back() {
    on_each_runtime(|| {
        thread::scope(|s| {
            let waiter = s
                .spawn(sleep_for_ever)
                .join_timeout(Duration::ZERO)
                .unwrap_err()
                .join_timeout(MOMENT)
                .unwrap_err();
            waiter.thread().cancel();
            assert_eq!(waiter.join_timeout(Duration::MAX).unwrap().unwrap(), Cancelled);
        });
    });
}

#[test]
fn a_runtime_cancels_its_threads_and_those_that_they_keep_spawning() {
    fn spawn_on(left: usize) {
        assert_eq!(thread::is_green(), testkit::green_only());
        left.checked_sub(1).map(|left| thread::spawn(move || spawn_on(left)));
        sleep_for_ever();
    }
    watchdog(|| {
        let other = runtime(1).build().unwrap();
        let bystander = other.spawn(|| (thread::park(), checkpoint()).1);
        for _ in 0..10 {
            let cancelled = runtime(2).build().unwrap();
            cancelled.spawn(|| spawn_on(100));
            cancelled.cancel();
        }
        bystander.thread().unpark();
        assert_eq!(bystander.join().unwrap(), Ok(()));
    });
}

#[test]
fn a_cancel_of_the_runtime_passes_over_the_scopes_under_a_shield() {
    watchdog(|| {
        let (runtime, meeting) = (runtime(2).build().unwrap(), Arc::new(Barrier::new(2)));
        let other = meeting.clone();
        let clean_up = runtime.spawn(move || {
            let inner = || {
                (0..2).for_each(|_| _ = other.wait());
                (checkpoint(), thread::scope(|s| s.spawn(checkpoint).join().unwrap()))
            };
            (shielded(|| thread::scope(|s| s.spawn(inner).join().unwrap())), checkpoint())
        });
        meeting.wait();
        runtime.cancel();
        meeting.wait();
        assert_eq!(clean_up.join().unwrap(), ((Ok(()), Ok(())), Err(Cancelled)));
    });
}

#[test]
fn the_cancel_of_a_scope_still_holds_in_the_destructors_of_thread_locals() {
    struct Waits;
    impl Drop for Waits {
        fn drop(&mut self) {
            sleep_for_ever();
        }
    }
    thread_local!(static WAITS_AT_EXIT: Waits = const { Waits });
    on_workers(1, || {
        thread::scope(|s| {
            s.cancel();
            let ends = s.spawn(|| WAITS_AT_EXIT.with(|_| ()));
            assert!(ends.join_timeout(Duration::from_secs(60)).is_ok());
        });
    });
}

#[test]
fn a_shutdown_of_the_default_runtime_reaches_later_threads_and_keeps_its_time_beside_another() {
    isolated(|| {
        assert!(Runtime::shutdown_default(Duration::ZERO).is_empty());
        assert_eq!(thread::spawn(checkpoint).join().unwrap(), Err(Cancelled));
        let (release, released) = channel::rendezvous::<()>();
        thread::spawn(move || released.recv());
        let patient = std::thread::spawn(|| Runtime::shutdown_default(Duration::MAX));
        (0..20).for_each(|_| assert!(!Runtime::shutdown_default(MOMENT).is_empty()));
        drop(release);
        assert!(patient.join().unwrap().is_empty());
    });
}

#[test]
fn a_forked_child_cancels_its_threads_in_a_scope_that_the_parent_opened() {
    Child::new("fork").with_no_other_thread().passes(|| {
        thread::scope(|s| {
            let child = unsafe { libc::fork() };
            if child == 0 {
                let sleeper = s.spawn(sleep_for_ever).join_timeout(10 * MOMENT).unwrap_err();
                s.cancel();
                let has_ended = sleeper.join_timeout(Duration::from_secs(60)).is_ok();
                unsafe { libc::_exit((!has_ended).into()) };
            }
            let mut status = -1;
            assert_eq!((unsafe { libc::waitpid(child, &mut status, 0) }, status), (child, 0));
        });
    });
}

#[test]
fn a_fork_handler_may_start_and_join_a_named_thread() {
    extern "C" fn start_and_join() {
        thread::Builder::new().name("named".into()).spawn(|| ()).unwrap().join().unwrap();
    }
    isolated(|| unsafe {
        start_and_join();
        libc::pthread_atfork(Some(start_and_join), Some(start_and_join), None);
        match libc::fork() {
            0 => libc::_exit(0),
            child => assert_eq!(libc::waitpid(child, &mut 0, 0), child),
        }
    });
}
