//! The modules that the loader has mapped.

use std::ffi::{CStr, c_int, c_void};
use std::ops::{ControlFlow, Range};

#[derive(Clone, Copy)]
pub(crate) struct Module<'a> {
    /// Empty for the executable.
    pub(crate) path: &'a CStr,
    /// What the addresses in its headers are counted from.
    pub(crate) base: usize,
    pub(crate) headers: &'a [libc::Elf64_Phdr],
    /// The calling thread's copy of its thread-locals, or zero.
    pub(crate) thread_locals: usize,
    /// Its entry in the loader's table of modules with thread-locals, or zero.
    pub(crate) tls_id: usize,
}

impl Module<'_> {
    pub(crate) fn code(&self) -> Range<usize> {
        let code = self
            .headers
            .iter()
            .filter(|header| header.p_type == libc::PT_LOAD && header.p_flags & libc::PF_X != 0);
        let ranges = code.map(|header| {
            let start = self.base.wrapping_add(header.p_vaddr as usize);
            start..start + header.p_memsz as usize
        });
        ranges.reduce(|first, last| first.start..last.end).unwrap_or_default()
    }
}

/// Shows `visit` each module, the executable first, until it breaks. Allocates nothing.
pub(crate) fn find_module<T>(mut visit: impl FnMut(Module<'_>) -> ControlFlow<T>) -> Option<T> {
    type Visit<'a> = &'a mut dyn FnMut(Module<'_>) -> bool;
    unsafe extern "C" fn pass_on(
        info: *mut libc::dl_phdr_info,
        _: usize,
        visit: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid description, which counts its own headers, and the pointer
        // that it is given below.
        unsafe {
            let (info, visit): (&libc::dl_phdr_info, &mut Visit<'_>) = (&*info, &mut *visit.cast());
            c_int::from(visit(Module {
                path: CStr::from_ptr(info.dlpi_name),
                base: info.dlpi_addr as usize,
                headers: std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()),
                thread_locals: info.dlpi_tls_data as usize,
                tls_id: info.dlpi_tls_modid,
            }))
        }
    }
    let mut found = None;
    let mut until_found: Visit<'_> = &mut |module| {
        found = visit(module).break_value();
        found.is_some()
    };
    // SAFETY: `pass_on` takes the pointer for what it is.
    unsafe { libc::dl_iterate_phdr(Some(pass_on), (&raw mut until_found).cast()) };
    found
}

/// Whether any module exports `name`.
pub(crate) fn has_symbol(name: &CStr) -> bool {
    // SAFETY: `name` is a C string. The second call clears an error that the program did not cause.
    unsafe {
        let address = libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr());
        if address.is_null() {
            libc::dlerror();
        }
        !address.is_null()
    }
}
