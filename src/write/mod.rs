//! Writing packs.
//!
//! | Step | Files |
//! | --- | --- |
//! | 1. Scan: list, hash, sketch, drop duplicates | `input`, `scan`, `roster`, `ledger`, `dedupe` |
//! | 2. Try: find likely bases, estimate their deltas | `segment`, `likeness`, `anchors`, `compare` |
//! | 3. Choose: one base each, within depth and stretch | `choose` |
//! | 4. Encode: the contest, or a record that is kept | `encode`, `contest` |
//! | 5. Assemble: data, index, output | `assemble`, `objects`, `index`, `output` |
//!
//! `run` joins the steps. Packing, merging and editing differ only in their inputs.

mod anchors;
mod assemble;
mod budget;
mod choose;
mod compare;
mod contents;
mod contest;
mod copy;
mod cut;
mod dedupe;
mod delta;
mod edit;
mod encode;
mod index;
mod input;
mod item;
mod ledger;
mod likeness;
mod objects;
mod options;
mod output;
mod recheck;
mod roster;
mod run;
mod scan;
mod segment;
mod select;
mod shingles;
mod sketch;

pub use copy::copy;
pub use delta::Delta;
pub use edit::PackEdit;
pub use options::{PackOptions, PackReport};
pub use output::Output;
pub use sketch::sketch_for_benchmarks;

use std::collections::HashMap;
use std::path::Path;

use self::input::Input;
use self::run::Run;
use self::select::Selection;
use crate::entry::Name;
use crate::error::Result;
use crate::store::Store;

/// Packs `store` into the file at `path`, which appears whole and synced, or not at all.
///
/// An entry that cannot be read does not stop the rest: see the report.
pub fn pack(store: &dyn Store, path: impl AsRef<Path>, options: &PackOptions) -> Result<PackReport> {
    pack_to(store, Output::file(path)?, options)
}

/// Like [`pack`], to any [`Output`].
///
/// Everything is planned afresh, so a pack as the store gives the bytes that its files would.
pub fn pack_to(store: &dyn Store, output: Output<'_>, options: &PackOptions) -> Result<PackReport> {
    run::write(vec![whole(store, &output, options)?], &HashMap::new(), output, options)
}

/// Packs the entries of all `stores`. Where they differ under one name, the later store wins, and
/// the observer hears of it.
///
/// The records of packs are checked against their CRC32s and copied, not decoded, and content that
/// several have is kept once. Their ids are believed, so verify a pack that you do not trust first.
pub fn merge(stores: &[&dyn Store], output: Output<'_>, options: &PackOptions) -> Result<PackReport> {
    let inputs = stores.iter().map(|&store| Ok(whole(store, &output, options)?.reusing()));
    let mut inputs = inputs.collect::<Result<Vec<_>>>()?;
    // A listed path is missing only if every store lacks it, and is reported once.
    let mut lacking = HashMap::<_, usize>::new();
    for input in &mut inputs {
        input.absent.retain(|error| {
            let count = lacking.entry(error.name().cloned()).or_default();
            *count += 1;
            *count == stores.len()
        });
    }
    run::write(inputs, &HashMap::new(), output, options)
}

fn whole<'a>(store: &'a dyn Store, output: &Output<'_>, options: &PackOptions) -> Result<Input<'a>> {
    let root = Name::root();
    Input::new(store, &root, &root, Selection::new(store, &root, output.path(), options)?)
}
