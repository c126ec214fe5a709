//! Locks, channels and collections for green threads and OS threads alike.

pub mod collections;
pub mod locks;
pub mod monitor;
