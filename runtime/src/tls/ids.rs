//! The ids by which glibc's recursive mutexes and read-write locks tell green threads apart, also from
//! those of another process that shares the lock.
//!
//! Each thread gets a fresh number, which a secret of the process maps to an id. So no two live threads
//! of one process have the same, and two given threads of different processes do once in 2^30.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::chunk_bits::ChunkBits;
use crate::arch::syscall;
use crate::sys;

/// A robust mutex keeps flags in the two bits above.
const IDS: u32 = 1 << 30;
/// The kernel's own ids are below this.
const FIRST_ID: u32 = 1 << 22;
/// A block draws so many numbers at a time, and has them to itself until it has used the last.
const CHUNK: u32 = 128;
const CHUNKS: u32 = IDS / CHUNK;

static LAST_CHUNK: AtomicU32 = AtomicU32::new(0);
/// A bit for each chunk that a block has. It matters once the numbers have come round.
static TAKEN: OnceLock<&[ChunkBits]> = OnceLock::new();
/// An odd factor and an offset.
static SECRET: AtomicU64 = AtomicU64::new(0);

/// Called before each process has green threads.
pub(super) fn prepare() -> Result<(), String> {
    if TAKEN.get().is_none() {
        let bits = memmap2::MmapMut::map_anon(CHUNKS as usize / 8)
            .map_err(|error| format!("no memory can be mapped: {error}"))?;
        // After `mlockall` it would take a megabyte of what may be locked.
        let _ = bits.unlock();
        let bits = std::mem::ManuallyDrop::new(memmap2::MmapRaw::from(bits));
        // SAFETY: the mapping is aligned, zeroed, never unmapped, and reached only through this.
        TAKEN.get_or_init(|| unsafe {
            std::slice::from_raw_parts(bits.as_mut_ptr().cast(), bits.len() / size_of::<u64>())
        });
    }
    // The clock and the process's id serve where the kernel gives nothing better.
    let mut secret =
        (sys::now() ^ u64::from(std::process::id()) << 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    // SAFETY: the kernel writes at most those bytes.
    unsafe {
        syscall(
            libc::SYS_getrandom,
            [&raw mut secret as usize, size_of::<u64>(), libc::GRND_NONBLOCK as usize],
        )
    };
    SECRET.store(secret | 1, Relaxed);
    Ok(())
}

fn bit_of(chunk: u32) -> (&'static ChunkBits, u64) {
    (&TAKEN.get().expect("the self-check has mapped it")[chunk as usize / 64], 1 << (chunk % 64))
}

/// With over eight million blocks none may be free, and then two share one.
#[cold]
fn draw_chunk() -> u32 {
    let next = || LAST_CHUNK.fetch_add(1, Relaxed) % (CHUNKS - 1) + 1;
    let is_free = |&chunk: &u32| {
        let (word, bit) = bit_of(chunk);
        word.try_take(bit)
    };
    std::iter::repeat_with(next).take(CHUNKS as usize).find(is_free).unwrap_or_else(next)
}

/// The last number that a block has used.
#[derive(Clone, Copy)]
pub(crate) struct ThreadIds(u32);

impl ThreadIds {
    /// The end of the first chunk, which is never drawn.
    pub(crate) const NONE: ThreadIds = ThreadIds(CHUNK - 1);

    /// The id for the block's next thread. Does not allocate.
    #[inline]
    pub(crate) fn take(&mut self) -> u32 {
        loop {
            if (self.0 + 1).is_multiple_of(CHUNK) {
                self.give_back();
                self.0 = draw_chunk() * CHUNK;
            } else {
                self.0 += 1;
            }
            let secret = SECRET.load(Relaxed);
            let id = self.0.wrapping_mul(secret as u32).wrapping_add((secret >> 32) as u32) % IDS;
            if id >= FIRST_ID {
                return id;
            }
        }
    }

    pub(crate) fn give_back(self) {
        let (word, bit) = bit_of(self.0 / CHUNK);
        word.give_back(bit);
    }
}
