//! What the running glibc says about its own private layout.
//!
//! Offsets come from the descriptors that it exports for debuggers, or from looking at a real
//! thread. Whatever is missing or surprising fails the self-check, and no green thread is made.

use std::ffi::{CStr, c_void};
use std::ops::Range;
use std::sync::OnceLock;

use super::block::RSEQ_CPU_ID;
use super::modules::Modules;
use super::{ids, thread_list};
use crate::arch::{self, BlockLayout, check_processor, thread_pointer};
use crate::sys;

/// Keys are held in this many arrays of this many entries.
pub(super) const KEYS_PER_LEVEL: usize = 32;

/// One thread's value for a key.
#[repr(C)]
pub(super) struct KeyValue {
    pub(super) sequence: usize,
    pub(super) value: *mut c_void,
}

/// A key itself.
#[repr(C)]
pub(super) struct Key {
    pub(super) sequence: usize,
    pub(super) destructor: Option<unsafe extern "C" fn(*mut c_void)>,
}

pub(crate) struct Glibc {
    pub(super) layout: BlockLayout,
    pub(super) fields: Fields,
    pub(super) observed: Observed,
    pub(super) modules: Modules,
    /// The address of the array of [`Key`].
    pub(super) keys: usize,
    pub(super) allocate_tls: unsafe extern "C" fn(usize) -> usize,
    pub(super) deallocate_tls: unsafe extern "C" fn(usize, bool),
    pub(super) call_tls_dtors: unsafe extern "C" fn(),
    pub(super) close_resolver: unsafe extern "C" fn(usize),
}

/// Offsets in `struct pthread` that glibc publishes.
#[derive(Clone, Copy)]
pub(super) struct Fields {
    pub(super) list: usize,
    pub(super) tid: usize,
    /// The pointers to the arrays of [`KeyValue`].
    pub(super) specific: usize,
    /// A flag right behind those, set once any key has a value.
    pub(super) specific_used: usize,
    /// The address of libc's `__resp`, less the thread pointer.
    pub(super) resolver_pointer: isize,
    /// The address of the rseq area, less the thread pointer.
    pub(super) rseq: Option<isize>,
}

/// Offsets in `struct pthread` that are read off a real thread.
#[derive(Clone, Copy)]
pub(super) struct Observed {
    pub(super) first_keys: usize,
    pub(super) robust_list: usize,
    pub(super) robust_futex_offset: usize,
    pub(super) resolver: usize,
    /// The start of the stack, and behind it its size, by which glibc limits `alloca`.
    pub(super) stack_bounds: usize,
    /// Whether the kernel took its area for restartable sequences.
    pub(super) has_rseq: bool,
}

static GLIBC: OnceLock<Glibc> = OnceLock::new();

/// The layout, once [`Glibc::check`] has passed.
#[inline]
pub(crate) fn glibc() -> &'static Glibc {
    GLIBC.get().expect("green threads are made only after the self-check")
}

pub(super) fn symbol(name: &CStr) -> Result<usize, String> {
    // SAFETY: `name` is a C string.
    let address = unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) } as usize;
    if address == 0 {
        // SAFETY: no arguments. It clears the error that the program did not cause.
        unsafe { libc::dlerror() };
        return Err(format!("this glibc lacks {}; 2.34 or later has it", name.to_string_lossy()));
    }
    Ok(address)
}

/// # Safety
/// `F` must be the type of a pointer to the function `name`.
unsafe fn function<F: Copy>(name: &CStr) -> Result<F, String> {
    // SAFETY: `F` is a function pointer, as wide as the address, and of this function's type.
    symbol(name).map(|address| unsafe { std::mem::transmute_copy(&address) })
}

/// The offset in a debugger's descriptor, which is three numbers: bits, count and offset.
pub(super) fn offset_of_field(descriptor: &CStr) -> Result<usize, String> {
    let name = descriptor.to_bytes();
    assert!(name.starts_with(b"_thread_db_") && !name.starts_with(b"_thread_db_sizeof_"));
    // SAFETY: every `_thread_db_` field descriptor has that form.
    symbol(descriptor).map(|address| unsafe { read::<[u32; 3]>(address)[2] } as usize)
}

pub(super) fn size_of_type(descriptor: &CStr) -> Result<usize, String> {
    assert!(descriptor.to_bytes().starts_with(b"_thread_db_sizeof_"));
    // SAFETY: every `_thread_db_sizeof_` symbol is one number.
    symbol(descriptor).map(|address| unsafe { read::<u32>(address) } as usize)
}

/// # Safety
/// A `T` must lie at `address`.
#[inline]
pub(super) unsafe fn read<T>(address: usize) -> T {
    // SAFETY: a `T` lies there.
    unsafe { (address as *const T).read() }
}

/// # Safety
/// `address` must be the place for a `T`, and the caller's to write.
#[inline]
pub(super) unsafe fn write<T>(address: usize, value: T) {
    // SAFETY: the place is for a `T`, and nobody else uses it.
    unsafe { (address as *mut T).write(value) }
}

pub(super) fn expect(holds: bool, what: &str) -> Result<(), String> {
    holds.then_some(()).ok_or_else(|| unknown_layout(what))
}

fn unknown_layout(what: &str) -> String {
    format!("this glibc has an unknown layout of {what}")
}

impl Glibc {
    /// Learns the layout and makes room in glibc's list of threads, or says why that cannot be.
    /// Called once.
    pub(crate) fn check() -> Result<(), String> {
        check_processor()?;
        let (mut block_size, mut block_align) = (0, 0);
        // SAFETY: this is its signature.
        unsafe {
            let name = c"_dl_get_tls_static_info";
            function::<unsafe extern "C" fn(&mut usize, &mut usize)>(name)?(
                &mut block_size,
                &mut block_align,
            );
        }
        let pthread_size = size_of_type(c"_thread_db_sizeof_pthread")?;
        let layout = BlockLayout::new(block_size, block_align, pthread_size)
            .ok_or_else(|| unknown_layout("thread blocks"))?;
        check_keys()?;
        let fields = Fields::find()?;
        let modules = Modules::find(layout)?;
        // SAFETY: these are their signatures, unchanged since before 2.34.
        let build = |observed: Observed| unsafe {
            Ok(Glibc {
                layout,
                fields,
                observed,
                modules,
                keys: symbol(c"__pthread_keys")?,
                allocate_tls: function(c"_dl_allocate_tls")?,
                deallocate_tls: function(c"_dl_deallocate_tls")?,
                call_tls_dtors: function(c"__call_tls_dtors")?,
                close_resolver: function(c"__res_nclose")?,
            })
        };
        let observe = move |stack: Range<usize>| Observed::on_new_thread(fields, layout, stack);
        // SAFETY: `fields.list` is the offset that glibc publishes for the node.
        let pair = unsafe { thread_list::neighbours(fields.list, layout.room(), observe) }?;
        let found = pair[1].observed().and_then(build);
        let _ = GLIBC.set(found?);
        ids::prepare()?;
        // SAFETY: the pair is as `neighbours` returned it, and still waits.
        unsafe { thread_list::insert_sentinels(&pair) }
    }

    /// The bytes at the top of a stack that a block may need, alignment included.
    pub(crate) fn room_for_block(&self) -> usize {
        self.layout.room()
    }

    /// The calling thread's `pthread_t`.
    #[inline]
    pub(super) fn own_pthread(&self) -> usize {
        self.layout.pthread(thread_pointer())
    }

    /// Whether `address` is in libc or the loader, which have locks of their own.
    pub(crate) fn has_code_at(&self, address: usize) -> bool {
        self.modules.c_library_code.iter().any(|code| code.contains(&address))
    }

    /// Whether the program has ever opened a library with thread-locals since it started.
    #[inline]
    pub(crate) fn has_later_thread_locals(&self) -> bool {
        self.modules.has_later()
    }
}

/// `None` until the self-check has got that far.
pub(super) fn checked_glibc() -> Option<&'static Glibc> {
    GLIBC.get()
}

/// Makes room again in the list of threads, which glibc empties in a forked child.
pub(crate) fn prepare_in_child() -> Result<(), String> {
    let (glibc, observed) = (glibc(), glibc().observed);
    ids::prepare()?;
    // SAFETY: the offset is the one that glibc publishes, and the pair is new.
    unsafe {
        let pair =
            thread_list::neighbours(glibc.fields.list, glibc.layout.room(), move |_| Ok(observed))?;
        thread_list::insert_sentinels(&pair)
    }
}

fn check_keys() -> Result<(), String> {
    let level = KEYS_PER_LEVEL * size_of::<KeyValue>();
    expect(
        size_of_type(c"_thread_db_sizeof_pthread_key_data_level2")? == level
            && size_of_type(c"_thread_db_sizeof_pthread_key_struct")? == size_of::<Key>()
            && offset_of_field(c"_thread_db_pthread_key_data_data")? == size_of::<usize>()
            && offset_of_field(c"_thread_db_pthread_key_struct_destr")? == size_of::<usize>(),
        "thread-specific keys",
    )
}

impl Fields {
    fn find() -> Result<Fields, String> {
        let specific = offset_of_field(c"_thread_db_pthread_specific")?;
        Ok(Fields {
            list: offset_of_field(c"_thread_db_pthread_list")?,
            tid: offset_of_field(c"_thread_db_pthread_tid")?,
            specific,
            specific_used: specific + KEYS_PER_LEVEL * size_of::<usize>(),
            resolver_pointer: symbol(c"__resp")?.wrapping_sub(thread_pointer()) as isize,
            // SAFETY: it is a `ptrdiff_t`. A glibc that lacks it does not use rseq.
            rseq: symbol(c"__rseq_offset").ok().map(|address| unsafe { read(address) }),
        })
    }
}

impl Observed {
    /// Looks at the calling thread, which glibc has just started on `stack`.
    fn on_new_thread(
        fields: Fields,
        layout: BlockLayout,
        stack: Range<usize>,
    ) -> Result<Observed, String> {
        let (pthread, size) = (layout.pthread(thread_pointer()), layout.pthread_size());
        let inside = |address: usize, what: &str| {
            let offset = address.wrapping_sub(pthread);
            expect(offset < size, what).map(|()| offset)
        };
        // SAFETY: every read lies in this thread's own block, as published or as just checked.
        unsafe {
            expect(arch::has_block_header(layout), "the thread header")?;
            expect(read::<i32>(pthread + fields.tid) == sys::thread_id(), "the thread id")?;
            expect(marks_keys_used(pthread + fields.specific_used), "thread-specific keys")?;
            let robust_list = inside(robust_list_head(pthread, size), "the robust list")?;
            let bounds = [stack.start, stack.len()];
            let stack_bounds = (0..size - size_of_val(&bounds))
                .step_by(size_of::<usize>())
                .find(|offset| read::<[usize; 2]>(pthread + offset) == bounds);
            let resolver: usize =
                read(thread_pointer().wrapping_add_signed(fields.resolver_pointer));
            Ok(Observed {
                first_keys: inside(read(pthread + fields.specific), "thread-specific keys")?,
                robust_list,
                has_rseq: fields.rseq.is_some_and(|area| {
                    read::<i32>(thread_pointer().wrapping_add_signed(area + RSEQ_CPU_ID)) >= 0
                }),
                robust_futex_offset: read(pthread + robust_list + size_of::<usize>()),
                resolver: inside(resolver, "the resolver state")?,
                stack_bounds: inside(pthread + stack_bounds.unwrap_or(size), "the stack's bounds")?,
            })
        }
    }
}

/// Finds the calling thread's empty robust list: two words in a row that point at the second.
///
/// # Safety
/// `size` bytes at `pthread` must be readable.
unsafe fn robust_list_head(pthread: usize, size: usize) -> usize {
    (pthread + size_of::<usize>()..pthread + size)
        .step_by(size_of::<usize>())
        // SAFETY: both words lie in the block.
        .find(|&head| unsafe { read::<[usize; 2]>(head - size_of::<usize>()) } == [head; 2])
        .unwrap_or(0)
}

/// Whether giving a key a value sets the byte at `flag`.
///
/// # Safety
/// `flag` must lie in the calling thread's block.
unsafe fn marks_keys_used(flag: usize) -> bool {
    let mut key: libc::pthread_key_t = 0;
    // SAFETY: the key is ours and has no destructor, so its value means nothing.
    unsafe {
        if libc::pthread_key_create(&mut key, None) != 0 {
            return false;
        }
        libc::pthread_setspecific(key, flag as *const c_void);
        libc::pthread_key_delete(key);
        (flag as *const u8).read_volatile() == 1
    }
}
