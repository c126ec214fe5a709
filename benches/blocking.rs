//! Threads that block in the kernel, on fescue and on OS threads by turns:
//! `cargo bench --bench blocking [-- WORKLOAD...]`. Its files are in `target/tmp`, which must be on a disk.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::RwLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

const WORKLOADS: [&str; 6] = ["uncached", "direct", "fsync", "unhooked", "cached", "mixed"];
const THREAD_COUNTS: [usize; 2] = [64, 2000];
const ROUNDS: usize = 7;
const WARM_UP: Duration = Duration::from_millis(500);
const LENGTH: Duration = Duration::from_secs(1);
const NAP: Duration = Duration::from_millis(1);

const PAGE: usize = 4096;
/// The file begins with pages that are in the cache, and goes on with 1 GiB that are not.
const HOT_PAGES: u64 = 1 << 12;
const COLD_PAGES: u64 = 1 << 18;
/// Odd, so that it comes to every page once.
const STRIDE: u64 = 40_503;

#[repr(align(4096))]
struct Page([u8; PAGE]);

type Operation = Box<dyn FnMut() -> io::Result<()> + Send>;

fn advise(file: &File, offset: u64, length: usize, advice: libc::c_int) {
    // SAFETY: the call takes no pointers.
    let error =
        unsafe { libc::posix_fadvise(file.as_raw_fd(), offset as i64, length as i64, advice) };
    assert_eq!(error, 0);
}

/// What thread number `index` repeats.
fn operation(workload: &str, folder: &Path, index: usize) -> io::Result<Operation> {
    let mut page = Box::new(Page([1; PAGE]));
    if workload == "fsync" {
        let file = File::create(folder.join(index.to_string()))?;
        return Ok(Box::new(move || file.write_all_at(&page.0, 0).and_then(|()| file.sync_all())));
    } else if workload == "unhooked" {
        return Ok(Box::new(|| {
            let mut left = libc::timespec { tv_sec: 0, tv_nsec: 300_000 };
            // SAFETY: both pointers are to our own time.
            while unsafe { libc::syscall(libc::SYS_nanosleep, &raw mut left, &raw mut left) } != 0 {
            }
            // A server's thread would wait for its next request here.
            std::thread::yield_now();
            Ok(())
        }));
    }
    let flags = if workload == "direct" { libc::O_DIRECT } else { 0 };
    let file = File::options().read(true).custom_flags(flags).open(folder.join("data"))?;
    advise(&file, 0, 0, libc::POSIX_FADV_RANDOM);
    // One read in so many is of a page that has not been read before.
    let period: u64 = match workload {
        "cached" => u64::MAX,
        "mixed" => 100,
        _ => 1,
    };
    let mut count = index as u64;
    Ok(Box::new(move || {
        static COLD_READS: AtomicU64 = AtomicU64::new(0);
        count += 1;
        let number = if count.is_multiple_of(period) {
            let turn = COLD_READS.fetch_add(1, Relaxed);
            if turn.is_multiple_of(COLD_PAGES) {
                advise(&file, HOT_PAGES * PAGE as u64, 0, libc::POSIX_FADV_DONTNEED);
            }
            HOT_PAGES + turn.wrapping_mul(STRIDE) % COLD_PAGES
        } else {
            count.wrapping_mul(STRIDE) % HOT_PAGES
        };
        file.read_exact_at(&mut page.0, number * PAGE as u64)
    }))
}

struct Figures {
    per_second: f64,
    /// The 90th percentile of how late a bystander's sleeps ended, in milliseconds.
    lateness: f64,
    os_threads: f64,
}

macro_rules! trial {
    ($name:ident, $scope:path) => {
        fn $name(operations: Vec<Operation>) -> Figures {
            let (gate, count, is_over) =
                (RwLock::new(()), AtomicU64::new(0), AtomicBool::new(false));
            let shut = gate.write();
            $scope(|s| {
                for mut operation in operations {
                    let (gate, count, is_over) = (&gate, &count, &is_over);
                    s.spawn(move || {
                        drop(gate.read());
                        while !is_over.load(Relaxed) {
                            operation().expect("the disk works");
                            count.fetch_add(1, Relaxed);
                        }
                    });
                }
                let bystander = s.spawn(|| stand_by(&count, &is_over));
                drop(shut);
                bystander.join().expect("it only sleeps")
            })
        }
    };
}

trial!(on_fescue, fescue::thread::scope);
trial!(on_os_threads, std::thread::scope);

fn stand_by(count: &AtomicU64, is_over: &AtomicBool) -> Figures {
    std::thread::sleep(WARM_UP);
    let (began, before, mut delays) = (Instant::now(), count.load(Relaxed), Vec::new());
    while began.elapsed() < LENGTH {
        let due = Instant::now() + NAP;
        std::thread::sleep(NAP);
        delays.push(due.elapsed());
    }
    let per_second = (count.load(Relaxed) - before) as f64 / began.elapsed().as_secs_f64();
    let os_threads = testkit::os_threads() as f64;
    is_over.store(true, Relaxed);
    delays.sort();
    Figures { per_second, lateness: delays[delays.len() * 9 / 10].as_secs_f64() * 1e3, os_threads }
}

fn median(rounds: &[Figures], figure: fn(&Figures) -> f64) -> f64 {
    let mut values: Vec<f64> = rounds.iter().map(figure).collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn prepare_cache(data: &Path) -> io::Result<()> {
    let file = File::open(data)?;
    advise(&file, 0, 0, libc::POSIX_FADV_DONTNEED);
    advise(&file, 0, 0, libc::POSIX_FADV_RANDOM);
    file.read_exact_at(&mut vec![0; HOT_PAGES as usize * PAGE], 0)
}

fn compare(workload: &str, threads: usize, folder: &Path) -> io::Result<()> {
    let operations = || {
        prepare_cache(&folder.join("data"))?;
        (0..threads).map(|index| operation(workload, folder, index)).collect::<io::Result<_>>()
    };
    let (mut green, mut os) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let (runtime, ours) = (fescue::Runtime::builder().build()?, operations()?);
        assert!(runtime.run(fescue::thread::is_green));
        green.push(runtime.run(|| on_fescue(ours)));
        drop(runtime);
        os.push(on_os_threads(operations()?));
    }
    let both = |figure: fn(&Figures) -> f64| [median(&green, figure), median(&os, figure)];
    let ([ours, theirs], [late, os_late]) = (both(|one| one.per_second), both(|one| one.lateness));
    println!(
        "| {workload} | {threads} | {:.2} | {ours:.0} / {theirs:.0} | {late:.2} / {os_late:.2} | {} |",
        ours / theirs,
        median(&green, |one| one.os_threads),
    );
    Ok(())
}

fn main() -> io::Result<()> {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if !words.iter().all(|word| WORKLOADS.contains(&word.as_str())) {
        return Err(io::Error::other(format!(
            "name any of these workloads, or none for all: {}",
            WORKLOADS.join(" ")
        )));
    }
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let folder = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("blocking");
    fs::create_dir_all(&folder)?;
    let mut data = File::create(folder.join("data"))?;
    (0..HOT_PAGES + COLD_PAGES).try_for_each(|_| data.write_all(&[1; PAGE]))?;
    data.sync_all()?;
    println!(
        "| Workload | Threads | Ratio | Calls a second | Bystander, ms | OS threads |\n|---|--:|--:|--:|--:|--:|"
    );
    for workload in WORKLOADS
        .into_iter()
        .filter(|&one| words.is_empty() || words.iter().any(|word| word == one))
    {
        THREAD_COUNTS.into_iter().try_for_each(|threads| compare(workload, threads, &folder))?;
    }
    fs::remove_dir_all(folder)
}
