//! Padding, so that values written by different workers never share a cache line.

/// Aligned to two 64-byte lines, since processors fetch them in pairs.
#[repr(align(128))]
pub(super) struct CachePadded<T>(pub(super) T);
