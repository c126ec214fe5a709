//! The classic locks, the monitors and the collections, used as a user would.

mod collections;
mod constructions;
mod every_lock;
mod models;
mod monitors;
mod order;
mod support;
