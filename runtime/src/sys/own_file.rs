//! A file that the runtime writes to behind the program's back. The program may close descriptors that
//! it does not know, and then open a file of its own under the same number.

use std::fs::File;
use std::io::{self, Write};

pub(crate) struct OwnFile {
    file: Option<File>,
    identity: (u64, u64),
    pub(crate) written: u64,
}

#[cfg(unix)]
fn identity_of(file: &File) -> io::Result<(u64, u64)> {
    use std::os::unix::fs::MetadataExt;
    file.metadata().map(|metadata| (metadata.dev(), metadata.ino()))
}

#[cfg(not(unix))]
fn identity_of(_: &File) -> io::Result<(u64, u64)> {
    Ok((0, 0))
}

impl OwnFile {
    pub(crate) fn new(file: File) -> io::Result<OwnFile> {
        Ok(OwnFile { written: 0, identity: identity_of(&file)?, file: Some(file) })
    }

    fn checked(&mut self) -> io::Result<&mut File> {
        // It is not ours to close either.
        std::mem::forget(self.file.take_if(|file| identity_of(file).ok() != Some(self.identity)));
        self.file.as_mut().ok_or_else(|| io::Error::other("the program has closed its descriptor"))
    }
}

impl Write for OwnFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.checked()?.write(bytes).inspect(|&count| self.written += count as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for OwnFile {
    fn drop(&mut self) {
        let _ = self.checked();
    }
}
