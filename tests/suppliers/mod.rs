//! The recipes, and what protects a supplier.

mod breakers;
mod quotas;
mod recipes;
mod upstreams;
