//! The hooks that give a green thread a name of its own, and leave its worker's alone.

use std::cell::Cell;
use std::ffi::CStr;
use std::ptr;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use libc::{c_char, c_int, pthread_t, size_t};

use crate::task::{Local, os_identity};
use crate::{inspect, metrics, sys, tls};

/// As in the kernel, with the zero.
const SIZE: usize = 16;

type Name = [AtomicU8; SIZE];

thread_local! {
    /// Empty until it is set.
    static NAME: Name = const { [const { AtomicU8::new(0) }; SIZE] };
    static IS_UNDER_STD: Cell<bool> = const { Cell::new(false) };
}

unsafe extern "C" {
    static program_invocation_short_name: *const c_char;
}

/// Runs the `life` of a thread that std starts. If std names it, the runtime learns the whole name.
pub(crate) fn learning_name(life: impl FnOnce()) {
    IS_UNDER_STD.set(true);
    life();
    IS_UNDER_STD.set(false);
}

fn learn_name() {
    if IS_UNDER_STD.replace(false)
        && let Some(name) = std::thread::current().name()
    {
        Local::get().with_task(|task| {
            task.set_name(name);
            if metrics::is_tracing() {
                inspect::remember_name(task);
            }
        });
    }
}

/// `None` for an OS thread.
///
/// # Safety
/// `thread` must not have ended, or be joinable still, for as long as the name is used.
unsafe fn name_of<'a>(thread: pthread_t) -> Option<&'a Name> {
    // SAFETY: it lies at the same place in every block.
    unsafe {
        tls::in_green_thread(thread, NAME.with(ptr::from_ref).addr())
            .map(|name| &*(name as *const Name))
    }
}

hooks! {
    fn pthread_setname_np(thread: pthread_t, name: *const c_char) -> c_int {
        // SAFETY: by libc's contract the thread is valid, and the name is a C string.
        let (stored, name) = unsafe {
            let Some(stored) = name_of(thread) else {
                // jemalloc names a thread of its own, on which nothing may allocate yet.
                if thread == libc::pthread_self() && !CStr::from_ptr(name).to_bytes().starts_with(b"jemalloc") {
                    sys::keeping_errno(os_identity::note_std_name);
                }
                return pthread_setname_np::next(thread, name);
            };
            (stored, CStr::from_ptr(name).to_bytes_with_nul())
        };
        if name.len() > SIZE {
            return libc::ERANGE;
        }
        stored.iter().zip(name).for_each(|(place, &byte)| place.store(byte, Relaxed));
        learn_name();
        0
    }

    fn pthread_getname_np(thread: pthread_t, buffer: *mut c_char, size: size_t) -> c_int {
        // SAFETY: by libc's contract the thread is valid and the buffer writable. libc sets its own
        // string before any code runs.
        unsafe {
            let Some(stored) = name_of(thread) else { return pthread_getname_np::next(thread, buffer, size) };
            if size < SIZE {
                return libc::ERANGE;
            }
            let mut name: [u8; SIZE] = stored.each_ref().map(|byte| byte.load(Relaxed));
            if name[0] == 0 {
                let inherited = CStr::from_ptr(program_invocation_short_name).to_bytes_with_nul();
                name[..SIZE - 1].iter_mut().zip(inherited).for_each(|(place, &byte)| *place = byte);
            }
            buffer.cast::<[u8; SIZE]>().write(name);
        }
        0
    }
}
