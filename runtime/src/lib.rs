//! The runtime behind the `fescue` crate.
