//! What cannot be waited on blocks a worker, and never shows that it was tried without blocking.

use std::fs::{self, File};
use std::io::{IoSliceMut, Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use crate::differential::*;
use crate::sockets::{FLOOD, set_nonblocking};

/// Beside the build, since the temporary directory may be memory, where nothing is ever uncached.
fn scratch(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("io-{name}-{}", std::process::id()))
}

fn nameless_file(bytes: &[u8]) -> File {
    let path = scratch(&format!("{:?}", std::thread::current().id()));
    let mut file = File::options().read(true).write(true).create_new(true).open(&path).unwrap();
    fs::remove_file(path).unwrap();
    for page in bytes.chunks(4096) {
        assert_eq!(file.write(page).unwrap(), page.len());
    }
    file.rewind().unwrap();
    file
}

/// Whether all of the first `length` bytes of `file` are in the page cache.
fn is_all_cached(file: &File, length: usize) -> bool {
    let (fd, page) = (file.as_raw_fd(), unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize);
    let mut pages = vec![0; length.div_ceil(page)];
    unsafe {
        let map =
            libc::mmap(std::ptr::null_mut(), length, libc::PROT_READ, libc::MAP_SHARED, fd, 0);
        assert_eq!(libc::mincore(map, length, pages.as_mut_ptr()), 0);
        libc::munmap(map, length);
    }
    pages.iter().all(|state| state & 1 == 1)
}

fn is_on_tmpfs(file: &File) -> bool {
    let mut system: libc::statfs = unsafe { std::mem::zeroed() };
    assert_eq!(unsafe { libc::fstatfs(file.as_raw_fd(), &mut system) }, 0);
    system.f_type == libc::TMPFS_MAGIC
}

#[test]
fn a_read_of_a_file_is_never_cut_short_by_the_cache() {
    if is_on_tmpfs(&nameless_file(&[])) {
        return testkit::not_tested("the build is on tmpfs, whose pages never leave the cache");
    }
    for (cached, is_nonblocking) in [(0, false), (0, true), (1 << 16, false), (1 << 16, true)] {
        both_give((Ok(FLOOD), true), || {
            let bytes = pattern(FLOOD);
            let mut file = nameless_file(&bytes);
            file.sync_all().unwrap();
            for advice in [libc::POSIX_FADV_RANDOM, libc::POSIX_FADV_DONTNEED] {
                unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, advice) };
            }
            file.read_exact_at(&mut vec![0; cached], 0).unwrap();
            // After a slow read, the next would not be tried without waiting.
            (0..3).for_each(|_| file.read_exact_at(&mut [0; 1][..cached.min(1)], 0).unwrap());
            assert!(!is_all_cached(&file, FLOOD), "no page left the cache");
            if is_nonblocking {
                set_nonblocking(&file);
            }
            let mut copy = vec![0; FLOOD + 1];
            let (first, second) = copy.split_at_mut(100_000);
            let count = file.read_vectored(&mut [IoSliceMut::new(first), IoSliceMut::new(second)]);
            (outcome(count), copy[..FLOOD] == bytes)
        });
    }
}

/// How many calls of the `read` family the calling OS thread has made.
fn reads_so_far(statistics: &File) -> usize {
    let mut text = [0; 512];
    let length = statistics.read_at(&mut text, 0).unwrap();
    let mut words = str::from_utf8(&text[..length]).unwrap().split_whitespace();
    words.find(|&word| word == "syscr:").and(words.next()).unwrap().parse().unwrap()
}

#[test]
fn a_read_of_a_cached_file_reads_once() {
    if is_on_tmpfs(&nameless_file(&[])) {
        return testkit::not_tested("the build is on tmpfs, which cannot be read without waiting");
    }
    both_give(([4096, 904, 0], 3), || {
        let mut file = nameless_file(&pattern(5_000));
        let statistics = File::open("/proc/thread-self/io").unwrap();
        let before = reads_so_far(&statistics);
        let counts = [(); 3].map(|()| file.read(&mut [0; 4096]).unwrap());
        (counts, reads_so_far(&statistics) - before - 1)
    });
}

#[test]
fn a_long_read_of_a_memory_device_is_whole_under_preemption() {
    both_give([true; 2], || {
        ["/dev/zero", "/dev/urandom"].map(|path| {
            let is_whole = |_| {
                let (mut device, mut bytes) = (File::open(path).unwrap(), vec![1; FLOOD]);
                (0..5).all(|_| device.read(&mut bytes).unwrap() == FLOOD)
            };
            run_with_partner(2, is_whole, || ()).0 == [true; 2]
        })
    });
}

#[test]
fn a_wait_on_a_named_pipe_is_covered_by_a_spare() {
    let path = scratch("fifo");
    let name = std::ffi::CString::new(path.to_str().unwrap()).unwrap();
    raw(unsafe { libc::mkfifo(name.as_ptr(), 0o600) }).unwrap();
    let fifo = File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(&path);
    let fifo = fs::remove_file(path).and(fifo).unwrap();
    let read = testkit::on_workers(1, || until(|| read_text(&fifo), || (&fifo).write(b"named")));
    assert_eq!(read, text("named"));
}
