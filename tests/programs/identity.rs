//! std, libc, panics and dumps agree on who a thread is.

use std::ffi::CStr;
use std::sync::mpsc;

use fescue::inspect;
use fescue::thread::{self, Builder};
use testkit::{Child, green_only, isolated, on_workers};

const NAME: &str = "a name that is long";

fn named() -> Builder {
    Builder::new().name(NAME.into())
}

fn name_in_libc(thread: libc::pthread_t) -> String {
    let mut name = [0u8; 16];
    assert_eq!(
        unsafe { libc::pthread_getname_np(thread, name.as_mut_ptr().cast(), 15) },
        libc::ERANGE
    );
    assert_eq!(unsafe { libc::pthread_getname_np(thread, name.as_mut_ptr().cast(), 16) }, 0);
    CStr::from_bytes_until_nul(&name).unwrap().to_str().unwrap().into()
}

#[test]
fn std_and_libc_know_the_name_and_the_next_thread_does_not_inherit_it() {
    let names = || {
        (
            std::thread::current().name().map(String::from),
            name_in_libc(unsafe { libc::pthread_self() }),
        )
    };
    on_workers(1, || {
        assert_eq!(
            named().spawn(names).unwrap().join().unwrap(),
            (Some(NAME.into()), NAME[..15].into())
        );
        let (in_std, in_libc) = thread::spawn(names).join().unwrap();
        assert!(in_std.is_none() && !in_libc.is_empty() && !NAME.starts_with(&in_libc));
    });
}

#[test]
fn libc_renames_the_thread_and_not_its_worker() {
    on_workers(1, || unsafe {
        let (own, worker) =
            (libc::pthread_self(), || std::fs::read_to_string("/proc/thread-self/comm").unwrap());
        assert_eq!(libc::pthread_setname_np(own, c"sixteen letters!".as_ptr()), libc::ERANGE);
        assert_eq!(libc::pthread_setname_np(own, c"renamed".as_ptr()), 0);
        assert_eq!(std::thread::spawn(move || name_in_libc(own)).join().unwrap(), "renamed");
        assert_eq!(worker() == "renamed\n", !green_only());
    });
}

#[test]
fn a_panic_names_the_thread_once_and_only_through_the_programs_hook() {
    let fail = || on_workers(1, || drop(named().spawn(|| panic!("failed")).unwrap().join()));
    Child::new("std's")
        .run(fail, |ending| assert_eq!(ending.stderr.matches(NAME).count(), 1, "{ending:?}"));
    Child::new("own").run(
        || (std::panic::set_hook(Box::new(|_| eprintln!("noted"))), fail()).1,
        |ending| assert_eq!(ending.stderr, "noted\n"),
    );
}

#[test]
fn a_dump_shows_the_name_and_the_id_that_a_log_would() {
    if !green_only() {
        return;
    }
    isolated(|| {
        fescue::adopt_std_threads().unwrap();
        let (sender, ids) = mpsc::channel();
        let report = move || {
            sender.send(format!("{:?}", std::thread::current().id())).unwrap();
            loop {
                thread::park()
            }
        };
        thread::spawn(report.clone());
        std::thread::Builder::new().name(NAME.into()).spawn(report).unwrap();
        for id in ids.iter().take(2) {
            assert!(
                inspect::dump().to_string().contains(&id),
                "{id} is not in {}",
                inspect::dump()
            );
        }
        assert!(inspect::dump().to_string().contains(&format!("'{NAME}', spawned through std")));
    });
}

#[test]
fn the_test_harness_captures_what_adopted_and_named_threads_print() {
    const CHILD: &str = "PRINTS_FROM_THREADS";
    if std::env::var_os(CHILD).is_some() {
        assert_eq!(thread::is_green(), green_only());
        std::thread::spawn(|| println!("from std")).join().unwrap();
        return named().spawn(|| println!("from fescue")).unwrap().join().unwrap();
    }
    let run = |flags: &[&str]| {
        let mut command = testkit::built_program(std::env::current_exe().unwrap());
        command
            .args([std::thread::current().name().unwrap(), "--exact", "--test-threads=2"])
            .args(flags);
        let output = testkit::watchdog(|| {
            command.env(CHILD, "1").env("FESCUE_STD_THREADS", "green").output().unwrap()
        });
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap().matches("\nfrom ").count()
    };
    assert_eq!((run(&[]), run(&["--show-output"])), (0, 2));
}
