//! The recipes, and what protects a supplier.

mod breakers;
mod credentials;
mod egress;
mod headers;
mod oauth2;
mod quotas;
mod recipes;
mod upstreams;
mod ws_security;
