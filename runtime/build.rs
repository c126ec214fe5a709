//! Sets `cfg(green)` on the targets that can run green threads.

use std::env;

fn target(key: &str) -> String {
    env::var(format!("CARGO_CFG_TARGET_{key}")).unwrap_or_default()
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(green)");
    println!(
        "cargo::rustc-env=FESCUE_SANITIZERS={}",
        env::var("CARGO_CFG_SANITIZE").unwrap_or_default()
    );
    let is_static = target("FEATURE").split(',').any(|name| name == "crt-static");
    let is_glibc = target("OS") == "linux" && target("ENV") == "gnu";
    let is_x86_64 = target("ARCH") == "x86_64" && target("POINTER_WIDTH") == "64";
    if is_glibc && is_x86_64 && !is_static && env::var_os("CARGO_CFG_MIRI").is_none() {
        println!("cargo::rustc-cfg=green");
    }
}
