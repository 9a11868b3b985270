//! Parsed bodies.
