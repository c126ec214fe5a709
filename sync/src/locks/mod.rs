//! The classic lock algorithms.
