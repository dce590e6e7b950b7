//! Every kind of store, and what moves a tree from one to another.

mod commands;
mod conformance;
mod diff;
pub(crate) mod memory;
mod sqlar;
pub(crate) mod support;
mod tar;
