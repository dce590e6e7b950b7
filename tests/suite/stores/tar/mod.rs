//! Tar in both directions.

mod peers;
mod reading;
mod writing;
