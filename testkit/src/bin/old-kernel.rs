//! Runs a command as if on a kernel without guard markers, which forces the `mprotect` path.

use std::env::{self, ArgsOs};
use std::io::Error;
use std::iter::Skip;
use std::os::unix::process::CommandExt;
use std::process::Command;

fn main() -> Result<(), Error> {
    let mut words: Skip<ArgsOs> = env::args_os().skip(1);
    let program: std::ffi::OsString =
        words.next().ok_or_else(|| Error::other("usage: old-kernel COMMAND [ARGUMENT...]"))?;
    testkit::pretend_old_kernel();
    Err(Command::new(program).args(words).exec())
}
