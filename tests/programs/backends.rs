//! The choice between green threads and OS threads is never silent.

use fescue::{backend, thread};
use testkit::Child;

use crate::log;
use crate::scratch::Scratch;

fn wishing_for(wish: &str) -> Child {
    Child::new(wish).env("FESCUE_BACKEND", wish)
}

fn with_a_failing_self_check(wish: &str, test: fn()) {
    with_preloaded("foreign_glibc.c", wish, test);
}

fn with_preloaded(source: &str, wish: &str, test: fn()) {
    let mut scratch = None;
    let preload = |command: &mut std::process::Command| {
        command.env("LD_PRELOAD", scratch.insert(Scratch::new()).library(source, "-g0"));
    };
    wishing_for(wish).with(preload).passes(test);
}

fn assert_runs_on(is_green: bool, reason: &str, warnings: usize) {
    log::collect();
    if cfg!(target_arch = "aarch64") {
        // `auto` by itself would not try.
        drop(fescue::Runtime::builder().prefer_green().build().unwrap());
    }
    // Only an OS thread has an id that the kernel knows.
    let has_kernel_id = || unsafe {
        let mut clock = 0;
        libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) == 0
            && libc::clock_gettime(clock, &mut std::mem::zeroed()) == 0
    };
    let found = thread::spawn(move || (thread::is_green(), has_kernel_id())).join().unwrap();
    assert_eq!(found, (is_green, !is_green));
    let backend = backend().unwrap();
    assert!(backend.is_green() == is_green && backend.reason().contains(reason), "{backend}");
    let logged = log::lines_with("WARN");
    assert!(
        logged.len() == warnings && logged.iter().all(|line| line.contains(reason)),
        "{logged:?}"
    );
}

#[test]
fn threads_are_green_where_the_self_check_passes() {
    for wish in ["", "auto", "green"] {
        wishing_for(wish).passes(|| assert_runs_on(true, "the self-check passed", 0));
    }
}

#[test]
fn os_threads_that_were_asked_for_come_without_a_warning() {
    wishing_for("os").passes(|| assert_runs_on(false, "FESCUE_BACKEND=os", 0));
}

#[test]
fn a_failed_self_check_falls_back_and_warns_once_with_the_reason() {
    with_a_failing_self_check("auto", || assert_runs_on(false, "unknown layout", 1));
}

#[test]
fn a_failed_self_check_is_an_error_if_green_threads_were_demanded() {
    with_a_failing_self_check("green", || {
        let from_spawn = thread::Builder::new().spawn(|| ()).unwrap_err();
        for error in [backend().unwrap_err(), from_spawn].map(|error| error.to_string()) {
            assert!(error.contains("FESCUE_BACKEND is green") && error.contains("unknown layout"));
        }
    });
}

#[test]
fn a_sanitizer_gets_os_threads_unless_green_ones_are_demanded() {
    with_preloaded("sanitizer.c", "auto", || assert_runs_on(false, "AddressSanitizer", 1));
    with_preloaded("sanitizer.c", "green", || assert_runs_on(true, "the self-check passed", 0));
}
