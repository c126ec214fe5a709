//! Keeps the soak program itself in working order.

use std::process::Command;

use testkit::{green_only, watchdog};

/// With `FESCUE_BACKEND=green` the program fails rather than fall back to OS threads.
fn soak(arguments: &str) -> (Option<i32>, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_soak"));
    command.env("FESCUE_BACKEND", if green_only() { "green" } else { "os" });
    let output = watchdog(|| command.args(arguments.split(' ')).output().unwrap());
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn a_brief_soak_is_clean_and_prints_its_seed() {
    let (code, text) = soak("--seed 7 --seconds 2 --workers 2");
    assert!(code == Some(0) && text.contains("--seed 7") && text.contains("clean"), "{text}");
}

#[test]
fn a_bad_flag_gets_the_usage() {
    for arguments in ["--speed 7", "--seed", "--workers many"] {
        let (code, text) = soak(arguments);
        assert!(code == Some(2) && text.contains("usage: soak"), "{text}");
    }
}
