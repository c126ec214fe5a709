//! Concurrent data structures.
