//! Where the modules that the program started with keep their code and their thread-locals.

use std::mem::offset_of;
use std::ops::{ControlFlow, Range};
use std::sync::atomic::{AtomicUsize, Ordering};

use super::glibc::{expect, offset_of_field, read, size_of_type, symbol};
use crate::arch::{BlockLayout, thread_pointer};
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
    /// Those of the other libraries that the program started with. They are never unloaded, and have
    /// a fixed place in every block, so they can be reset without the loader.
    pub(super) libraries: Vec<Segment>,
    /// The code of libc and of the loader.
    pub(super) c_library_code: [Range<usize>; 2],
    /// The loader's entry for the first module with thread-locals after all those.
    later_entry: &'static Entry,
}

/// In the loader's table of modules with thread-locals.
#[repr(C)]
struct Entry {
    /// Each `dlopen` gives its modules a later one than any before.
    generation: AtomicUsize,
    map: AtomicUsize,
}

impl Entry {
    /// A used entry's generation is never zeroed.
    #[inline]
    fn is_used(&self) -> bool {
        self.generation.load(Ordering::Acquire) | self.map.load(Ordering::Acquire) != 0
    }
}

struct Module {
    code: Range<usize>,
    tls_id: usize,
    thread_locals: Option<Segment>,
}

impl Modules {
    pub(super) fn find(layout: BlockLayout) -> Result<Modules, String> {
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
        let table = table()?;
        let generation = |id: usize| table[id].generation.load(Ordering::Acquire);
        // Under `LD_AUDIT`, some are not shown here or have their thread-locals on the heap. Either ends the series.
        let is_static = |segment: &Segment| {
            let start = thread_pointer().wrapping_add_signed(segment.offset);
            let within = start.checked_sub(layout.stack_top(thread_pointer()));
            within.is_some_and(|within| within + segment.size <= layout.room())
        };
        let segment_of = |id: usize| {
            let module = all.iter().find(|module| module.tls_id == id)?;
            Some((
                id,
                module
                    .thread_locals
                    .filter(is_static)
                    .filter(|_| generation(id) == generation(1))?,
            ))
        };
        let initial: Vec<(usize, Segment)> = (2..table.len() - 1).map_while(segment_of).collect();
        let libraries = initial.iter().filter(|&&(id, _)| id != libc.tls_id).map(|entry| entry.1);
        Ok(Modules {
            executable,
            libc: libc.thread_locals.ok_or(unknown)?,
            libraries: libraries.collect(),
            c_library_code: [libc.code.clone(), loader.code.clone()],
            later_entry: &table[2 + initial.len()],
        })
    }

    /// The loader hands out the lowest free entry.
    #[inline]
    pub(super) fn has_later(&self) -> bool {
        self.later_entry.is_used()
    }
}

/// The first part of the loader's table, by module id. The executable's is 1.
fn table() -> Result<&'static [Entry], String> {
    let what = "its table of thread-local modules";
    let entry_size = size_of_type(c"_thread_db_sizeof_dtv_slotinfo")?;
    let table_field = offset_of_field(c"_thread_db_rtld_global__dl_tls_dtv_slotinfo_list")?;
    let length_field = offset_of_field(c"_thread_db_dtv_slotinfo_list_len")?;
    let entries_field = offset_of_field(c"_thread_db_dtv_slotinfo_list_slotinfo")?;
    let map_field = offset_of_field(c"_thread_db_dtv_slotinfo_map")?;
    let id_field = offset_of_field(c"_thread_db_link_map_l_tls_modid")?;
    expect(entry_size == size_of::<Entry>() && map_field == offset_of!(Entry, map), what)?;
    // SAFETY: this is the path that debuggers follow, and the first part is never freed.
    unsafe {
        let table: usize = read(read::<usize>(symbol(c"__nptl_rtld_global")?) + table_field);
        expect(table != 0 && read::<usize>(table + length_field) > 3, what)?;
        let entries: &[Entry] =
            std::slice::from_raw_parts((table + entries_field) as _, read(table + length_field));
        let second = entries[2].map.load(Ordering::Acquire);
        expect(second != 0 && read::<usize>(second + id_field) == 2, what)?;
        Ok(entries)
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
        all.push(Module { code: module.code(), tls_id: module.tls_id, thread_locals });
        ControlFlow::<()>::Continue(())
    });
    all
}
