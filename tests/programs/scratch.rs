//! Files that a test makes for itself.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// An empty folder, removed when this is dropped.
pub struct Scratch(PathBuf);

impl Scratch {
    pub fn new() -> Scratch {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let name = format!("programs-{}-{}", std::process::id(), MADE.fetch_add(1, SeqCst));
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        let _ = std::fs::remove_dir_all(&folder);
        std::fs::create_dir_all(&folder).unwrap();
        Scratch(folder)
    }

    pub fn path(&self, name: impl ToString) -> PathBuf {
        self.0.join(name.to_string())
    }

    /// Compiles `source`, a file beside this one, to a shared library.
    pub fn library(&self, source: &str, flag: &str) -> PathBuf {
        let library = self.path(format!("{source}{flag}.so"));
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(source);
        let mut compiler = std::process::Command::new("cc");
        compiler.args(["-shared", "-fPIC", "-O1", flag, "-o"]).args([&library, &source]);
        assert!(compiler.status().unwrap().success());
        library
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

pub fn c_path(path: impl AsRef<Path>) -> CString {
    CString::new(path.as_ref().as_os_str().as_bytes()).unwrap()
}
