//! Tests in the assembly of one processor.

#[cfg(target_arch = "x86_64")]
mod x86_64;
