//! Where the executable and libc keep their code and their thread-locals.

use std::ops::{ControlFlow, Range};
use std::sync::atomic::{AtomicUsize, Ordering};

use super::glibc::{expect, offset_of_field, read, size_of_type, symbol};
use crate::arch::thread_pointer;
use crate::sys::modules::find_module;

/// The thread-locals of one module.
#[derive(Clone, Copy, Default)]
pub(super) struct Segment {
    /// Their address, less the thread pointer.
    pub(super) offset: isize,
    pub(super) size: usize,
    /// The address of their initial values. What the image does not cover starts as zero.
    pub(super) image: usize,
    pub(super) image_size: usize,
}

pub(super) struct Modules {
    pub(super) executable: Segment,
    pub(super) libc: Segment,
    /// The code of libc and of the loader.
    pub(super) c_library_code: [Range<usize>; 2],
    /// The loader's entry for the first module with thread-locals after the executable and libc:
    /// its generation and its map.
    other_module_entry: &'static [AtomicUsize; 2],
}

struct Module {
    code: Range<usize>,
    thread_locals: Option<Segment>,
}

impl Modules {
    pub(super) fn find() -> Result<Modules, String> {
        let all = loaded();
        let holding = |address: usize| all.iter().find(|m| m.code.contains(&address));
        let executable = all
            .first()
            .filter(|first| first.code.contains(&(loaded as *const () as usize)))
            .and_then(|first| first.thread_locals)
            .ok_or("fescue is part of a shared library, not of the executable")?;
        let unknown = "libc is not where its symbols are";
        let libc = holding(symbol(c"__call_tls_dtors")?).ok_or(unknown)?;
        let loader = holding(symbol(c"_dl_allocate_tls")?).ok_or(unknown)?;
        Ok(Modules {
            executable,
            libc: libc.thread_locals.ok_or(unknown)?,
            c_library_code: [libc.code.clone(), loader.code.clone()],
            other_module_entry: other_module_entry()?,
        })
    }

    /// The loader hands out the lowest free entry, and never zeroes a used entry's generation.
    #[inline]
    pub(super) fn has_others(&self) -> bool {
        self.other_module_entry[0].load(Ordering::Acquire)
            | self.other_module_entry[1].load(Ordering::Acquire)
            != 0
    }
}

fn other_module_entry() -> Result<&'static [AtomicUsize; 2], String> {
    let what = "its table of thread-local modules";
    let entry_size = size_of_type(c"_thread_db_sizeof_dtv_slotinfo")?;
    expect(entry_size == size_of::<[AtomicUsize; 2]>(), what)?;
    let table_field = offset_of_field(c"_thread_db_rtld_global__dl_tls_dtv_slotinfo_list")?;
    let length_field = offset_of_field(c"_thread_db_dtv_slotinfo_list_len")?;
    let entries_field = offset_of_field(c"_thread_db_dtv_slotinfo_list_slotinfo")?;
    let map_field = offset_of_field(c"_thread_db_dtv_slotinfo_map")?;
    let id_field = offset_of_field(c"_thread_db_link_map_l_tls_modid")?;
    // SAFETY: this is the path that debuggers follow, and the first table is never freed.
    unsafe {
        let table: usize = read(read::<usize>(symbol(c"__nptl_rtld_global")?) + table_field);
        expect(table != 0 && read::<usize>(table + length_field) > 3, what)?;
        let entry = |id: usize| table + entries_field + id * entry_size;
        let second: usize = read(entry(2) + map_field);
        expect(second != 0 && read::<usize>(second + id_field) == 2, what)?;
        Ok(&*(entry(3) as *const [AtomicUsize; 2]))
    }
}

/// Every loaded module, the executable first.
fn loaded() -> Vec<Module> {
    let mut all: Vec<Module> = Vec::new();
    find_module(|module| {
        let header = module.headers.iter().find(|header| header.p_type == libc::PT_TLS);
        let thread_locals = header.filter(|_| module.thread_locals != 0).map(|header| Segment {
            offset: module.thread_locals.wrapping_sub(thread_pointer()) as isize,
            size: header.p_memsz as usize,
            image: module.base.wrapping_add(header.p_vaddr as usize),
            image_size: header.p_filesz as usize,
        });
        all.push(Module { code: module.code(), thread_locals });
        ControlFlow::<()>::Continue(())
    });
    all
}
