//! Files that a test makes for itself.

use std::ffi::{CStr, CString};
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
        let mut compiler = std::process::Command::new(std::env::var("CC").unwrap_or("cc".into()));
        compiler.args(["-shared", "-fPIC", "-O1", flag, "-o"]).args([&library, &source]);
        assert!(compiler.status().unwrap().success());
        library
    }

    /// Compiles and opens `source`, and finds a function of type `F` in it.
    pub fn function<F>(&self, source: &str, name: &CStr) -> F {
        find(&self.library(source, "-g0"), name).unwrap()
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

/// `None` if the loader refuses the library.
pub fn find<F>(library: &Path, name: &CStr) -> Option<F> {
    unsafe {
        let handle = libc::dlopen(c_path(library).as_ptr(), libc::RTLD_NOW).as_mut()?;
        let function = libc::dlsym(handle, name.as_ptr());
        assert!(!function.is_null());
        Some(std::mem::transmute_copy(&function))
    }
}
