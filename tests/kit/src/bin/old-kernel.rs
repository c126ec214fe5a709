//! Runs a command as if on a kernel without guard markers, which forces the `mprotect` path.

use std::env::{self};
use std::io::Error;
use std::os::unix::process::CommandExt;
use std::process::Command;

fn main() -> Result<(), Error> {
    let mut words = env::args_os().skip(1);
    let program =
        words.next().ok_or_else(|| Error::other("usage: old-kernel COMMAND [ARGUMENT...]"))?;
    testkit::pretend_old_kernel();
    Err(Command::new(program).args(words).exec())
}
