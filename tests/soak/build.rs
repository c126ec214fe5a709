//! Compiles a C library with thread-locals twice: to be linked in, and to be opened later.

use std::process::Command;

const SOURCE: &str = "../programs/thread_locals.c";

fn main() {
    let folder = std::env::var("OUT_DIR").expect("cargo sets it");
    // The linker is the C compiler for the target.
    let linker = std::env::var("RUSTC_LINKER").unwrap_or("cc".into());
    for (kind, output) in [("-c", "linked.o"), ("-shared", "opened.so")] {
        let mut compiler = Command::new(&linker);
        compiler.args([kind, "-fPIC", "-O1", SOURCE, "-o", &format!("{folder}/{output}")]);
        assert!(compiler.status().expect("cc is installed").success());
    }
    println!("cargo::rerun-if-changed={SOURCE}");
    println!("cargo::rustc-link-arg={folder}/linked.o");
}
