//! Running a node: its commands, admin API, logs, metrics and life cycle.

mod admin;
mod commands;
mod compose;
mod host;
mod lifecycle;
mod observing;
mod schemas;
mod split;
mod status_page;
mod traces;
