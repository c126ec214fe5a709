//! A program that uses nothing of fescue's. It succeeds if its thread has no OS thread to itself.

use fescue as _;

fn main() {
    let name = || std::fs::read_to_string("/proc/thread-self/comm").unwrap();
    let in_kernel: String = std::thread::spawn(name).join().unwrap();
    assert!(in_kernel.starts_with("fescue-"), "it ran on {in_kernel}");
}
