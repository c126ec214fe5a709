//! Which file a trace goes to, and how large that may grow.

#![forbid(unsafe_code)]

use std::env;
use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use crate::config::variable;
use crate::sys;

/// Perfetto's page opens this much.
const DEFAULT_LIMIT_MIB: u64 = 256;

/// The path in `FESCUE_TRACE`.
pub(super) fn wanted() -> Option<PathBuf> {
    let value = env::var_os("FESCUE_TRACE")?;
    match value.to_string_lossy().trim().to_ascii_lowercase().as_str() {
        "" => None,
        word @ ("0" | "1" | "off" | "on" | "false" | "true" | "no" | "yes") => {
            let message = format!(
                "fescue: FESCUE_TRACE is {word:?}, but takes a path such as trace.json; nothing is traced\n"
            );
            sys::write_to_stderr(message.as_bytes());
            None
        }
        _ => Some(value.into()),
    }
}

/// In bytes.
pub(super) fn limit() -> io::Result<u64> {
    let parse = |text: &str| text.parse().ok().filter(|&mib: &u64| mib > 0);
    let mib = variable("FESCUE_TRACE_MIB", || "a number of MiB from 1".into(), parse)?;
    Ok(mib.unwrap_or(DEFAULT_LIMIT_MIB).saturating_mul(1 << 20))
}

/// Empties the file and locks it. If another process has that lock, as a parent whose variable we have
/// inherited does, our own id goes into the name.
pub(super) fn create(path: &Path) -> io::Result<(PathBuf, File)> {
    let file = File::options().write(true).create(true).truncate(false).open(path)?;
    if !file.metadata()?.is_file() {
        return Ok((path.into(), file));
    } else if let Err(TryLockError::WouldBlock) = file.try_lock() {
        let own = path
            .with_extension(std::process::id().to_string())
            .with_added_extension(path.extension().unwrap_or_default());
        return Ok((own.clone(), File::create(own)?));
    }
    // The lock must outlast the writing, which ends at the limit.
    std::mem::forget(file.try_clone());
    file.set_len(0).map(|()| (path.into(), file))
}
