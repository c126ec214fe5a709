//! A counter that trades freshness for scaling: each worker counts in a cell of its own.
//!
//! The true total is `global` plus all the cells, and an unlocked cell is below the threshold.
//! A thread may migrate after picking its cell, so each cell has a lock, which is rarely contended.

use std::sync::atomic::AtomicUsize;

use fescue_runtime::explore::atomic::{AtomicU64, Ordering::Relaxed};
use fescue_runtime::internal::{worker_count, worker_index};
use lock_api::{Mutex, MutexGuard, RawMutex};

use super::{DefaultLock, cache_padded::CachePadded, locked_counter::OVERFLOW, opaque_debug};

/// A counter whose cheap reading lags the true total by less than cells × threshold.
///
/// A higher threshold makes adding faster and the reading staler.
pub struct SloppyCounter<R = DefaultLock> {
    global: CachePadded<AtomicU64>,
    cells: Box<[CachePadded<Mutex<R, u64>>]>,
    threshold: u64,
    max_lag: u64,
}

impl SloppyCounter {
    /// A counter at zero, with a cell for each worker of the caller's runtime. A cell is moved to
    /// the shared total when it reaches `threshold`.
    ///
    /// # Panics
    ///
    /// As [`with_lock`](Self::with_lock) does.
    #[track_caller]
    pub fn new(threshold: u64) -> Self {
        Self::with_lock(worker_count().max(1), threshold)
    }
}

impl<R: RawMutex> SloppyCounter<R> {
    /// A counter at zero with this many `cells`, each behind a lock of type `R`.
    ///
    /// # Panics
    ///
    /// If `cells` or `threshold` is zero, or the cells together could hold more than `u64::MAX`.
    #[track_caller]
    pub fn with_lock(cells: usize, threshold: u64) -> Self {
        assert!(cells > 0 && threshold > 0, "a sloppy counter needs cells and threshold above 0");
        let max_lag = (threshold - 1)
            .checked_mul(cells as u64)
            .expect("a sloppy counter's cells would overflow together; lower the threshold");
        Self {
            global: CachePadded(AtomicU64::new(0)),
            cells: (0..cells).map(|_| CachePadded(Mutex::new(0))).collect(),
            threshold,
            max_lag,
        }
    }

    /// Adds `amount`.
    ///
    /// # Panics
    ///
    /// If the shared total would come so close to `u64::MAX` that full cells might not fit on top
    /// of it. The counter is left as it was.
    #[track_caller]
    pub fn add(&self, amount: u64) {
        let mut cell = self.own_cell().lock();
        let pending = cell.checked_add(amount).expect(OVERFLOW);
        if pending < self.threshold {
            *cell = pending;
            return;
        }
        let ceiling = u64::MAX - self.max_lag;
        let raise = |total: u64| total.checked_add(pending).filter(|sum| *sum <= ceiling);
        assert!(self.global.0.fetch_update(Relaxed, Relaxed, raise).is_ok(), "{OVERFLOW}");
        *cell = 0;
    }

    /// The total, short by at most [`max_lag`](Self::max_lag). It takes no lock, and never falls.
    #[track_caller]
    pub fn approximate(&self) -> u64 {
        self.global.0.load(Relaxed)
    }

    /// The true total. It holds every cell's lock at once.
    pub fn exact(&self) -> u64 {
        let cells: Vec<MutexGuard<'_, R, u64>> =
            self.cells.iter().map(|cell| cell.0.lock()).collect();
        self.approximate() + cells.iter().map(|cell| **cell).sum::<u64>()
    }

    /// The most that the cells can hold back: cells × (threshold − 1).
    pub fn max_lag(&self) -> u64 {
        self.max_lag
    }

    fn own_cell(&self) -> &Mutex<R, u64> {
        let index = worker_index().unwrap_or_else(os_thread_index);
        // OS threads, and workers started to replace blocked ones, can have an index beyond the
        // cells. Only they pay for the division.
        &self.cells.get(index).unwrap_or_else(|| &self.cells[index % self.cells.len()]).0
    }
}

/// Numbers the threads that are not on a worker, which spreads them over the cells.
fn os_thread_index() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static INDEX: usize = NEXT.fetch_add(1, Relaxed));
    INDEX.with(|index| *index)
}

opaque_debug!(SloppyCounter<R>);
