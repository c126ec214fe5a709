//! Sets `cfg(green)` on the targets that can run green threads.

use std::env;

fn target(key: &str) -> String {
    env::var(format!("CARGO_CFG_TARGET_{key}")).unwrap_or_default()
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(green)");
    // Their run-time libraries are linked in, and must keep the symbols that the hooks would take.
    let sanitizers = env::var("CARGO_CFG_SANITIZE").unwrap_or_default();
    let sanitizer = sanitizers
        .split(',')
        .find(|name| ["address", "hwaddress", "thread", "memory", "leak"].contains(name));
    println!("cargo::rustc-env=FESCUE_SANITIZER={}", sanitizer.unwrap_or_default());
    let is_static = target("FEATURE").split(',').any(|name| name == "crt-static");
    let is_glibc = target("OS") == "linux" && target("ENV") == "gnu";
    let has_port = ["x86_64", "aarch64"].contains(&target("ARCH").as_str())
        && target("POINTER_WIDTH") == "64"
        && target("ENDIAN") == "little";
    let is_instrumented = sanitizer.is_some() || env::var_os("CARGO_CFG_MIRI").is_some();
    if is_glibc && has_port && !is_static && !is_instrumented {
        println!("cargo::rustc-cfg=green");
    }
}
