//! Each green thread has its own `__thread` data in C libraries, however they were loaded.
//!
//! The soak program covers a library that is linked into the executable.

use std::collections::HashSet;
use std::ffi::c_void;
use std::sync::{Barrier, Mutex, OnceLock};

use fescue::thread;
use testkit::{Child, green_only, on_workers};

use crate::scratch::{Scratch, c_path};
use crate::spinning::{compute_for, on_threads};

type CountCall = extern "C" fn() -> i64;

/// Runs `test` in a child for each model of access, with the path of a library in each of `variables`.
fn for_each_model(variables: &[&str], test: fn()) {
    for model in ["initial-exec", "global-dynamic"] {
        let (child, mut scratch) = (Child::new(model), Vec::new());
        let compile = |command: &mut std::process::Command| {
            let flag = format!("-ftls-model={model}");
            for variable in variables {
                scratch.push(Scratch::new());
                command.env(variable, scratch.last().unwrap().library("thread_locals.c", &flag));
            }
        };
        child.with(compile).passes(test);
    }
}

fn open() -> *mut c_void {
    let path = c_path(std::env::var_os("LIBRARY").unwrap());
    let library = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) };
    assert!(!library.is_null());
    library
}

fn function_of(library: *mut c_void) -> CountCall {
    let address = unsafe { libc::dlsym(library, c"count_call".as_ptr()) };
    unsafe { std::mem::transmute::<*mut c_void, Option<CountCall>>(address) }.unwrap()
}

fn counts_from_zero(count_call: CountCall) {
    for before in 0..6 {
        assert_eq!(count_call(), before);
        if before % 2 == 0 { compute_for(120) } else { thread::yield_now() }
    }
}

/// Waves of threads, so that the later ones live where the earlier ones did.
fn every_thread_counts_from_zero(count_call: CountCall) {
    let homes = Mutex::new(HashSet::new());
    for _ in 0..10 {
        on_threads(10, |_| {
            homes.lock().unwrap().insert(unsafe { libc::pthread_self() });
            counts_from_zero(count_call);
        });
    }
    assert!(!green_only() || homes.into_inner().unwrap().len() < 100, "no slot was used twice");
}

#[test]
fn a_library_loaded_at_the_start_is_fresh_in_every_thread() {
    for_each_model(&["LD_PRELOAD"], || {
        on_workers(2, || every_thread_counts_from_zero(function_of(libc::RTLD_DEFAULT)));
    });
}

#[test]
fn a_library_opened_later_is_fresh_in_running_threads_and_in_used_slots() {
    for_each_model(&["LIBRARY"], || {
        on_workers(2, || {
            on_threads(30, |_| thread::yield_now());
            let (all_run, function) = (Barrier::new(10), OnceLock::new());
            on_threads(10, |_| {
                all_run.wait();
                counts_from_zero(*function.get_or_init(|| function_of(open())));
            });
            every_thread_counts_from_zero(*function.wait());
        });
    });
}

#[test]
fn a_library_opened_again_starts_afresh_while_threads_come_and_go() {
    for_each_model(&["LIBRARY"], || {
        on_workers(2, || {
            on_threads(2, |role| {
                for _ in 0..20 {
                    if role == 0 {
                        on_threads(20, |_| compute_for(20));
                        continue;
                    }
                    let library = open();
                    let count_call = function_of(library);
                    counts_from_zero(count_call);
                    on_threads(3, |_| counts_from_zero(count_call));
                    assert_eq!(unsafe { libc::dlclose(library) }, 0);
                }
            });
        });
    });
}

#[test]
fn a_library_opened_before_the_runtime_starts_is_told_from_one_loaded_at_the_start() {
    for_each_model(&["LD_PRELOAD", "LIBRARY"], || {
        let library = open();
        let functions = [libc::RTLD_DEFAULT, library].map(function_of);
        assert_ne!(functions[0] as usize, functions[1] as usize);
        // The starting thread has a copy, as it has of the first library's.
        counts_from_zero(functions[1]);
        on_workers(2, || functions.into_iter().for_each(every_thread_counts_from_zero));
        assert_eq!(unsafe { libc::dlclose(library) }, 0);
        on_workers(2, || every_thread_counts_from_zero(functions[0]));
    });
}

/// The loader then keeps a library's thread-locals on the heap, even if it finds no auditor.
#[test]
fn a_library_loaded_at_the_start_is_fresh_when_an_auditor_is_asked_for() {
    let mut scratch = None;
    let preload = |command: &mut std::process::Command| {
        let scratch = scratch.insert(Scratch::new());
        command.env("LD_PRELOAD", scratch.library("thread_locals.c", "-ftls-model=global-dynamic"));
    };
    Child::new("audited").env("LD_AUDIT", "no-such-auditor.so").with(preload).passes(|| {
        let count_call = function_of(libc::RTLD_DEFAULT);
        // The thread that starts the runtime has a copy then.
        count_call();
        on_workers(2, || every_thread_counts_from_zero(count_call));
    });
}
