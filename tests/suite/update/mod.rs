//! Update packs, and `update`.

mod directory;
mod in_place;
mod interruptions;
mod packs;
mod refusals;

use std::os::unix::fs::MetadataExt;

use crate::harness::{Outcome, Sandbox};

const STATE: &str = "dir/.deltapack-update";

/// Makes `update.dpk` from the trees `old` and `new`, and `dir` as a copy of `old`.
fn prepare(dir: &Sandbox, options: &str) {
    dir.run(&format!("pack new --base old -o update.dpk {options}")).ok();
    reset(dir);
}

/// Makes `dir` a copy of `old` again.
fn reset(dir: &Sandbox) {
    dir.shell("mkdir -p dir && find dir -mindepth 1 -delete && cp -a old/. dir").ok();
}

fn inode(dir: &Sandbox, path: &str) -> u64 {
    dir.metadata(path).ino()
}

/// The size that follows `before` in a summary, in bytes, to three digits.
#[track_caller]
fn size_after(outcome: &Outcome, before: &str) -> u64 {
    let mut words = outcome.stderr.rsplit_once(before).unwrap().1.split([' ', ',']);
    let (number, unit): (f64, _) = (words.next().unwrap().parse().unwrap(), words.next().unwrap());
    let power = ["B", "kB", "MB", "GB"].iter().position(|&known| known == unit).unwrap();
    (number * 1000_f64.powi(power as i32)) as u64
}

fn written(outcome: &Outcome) -> u64 {
    size_after(outcome, "unchanged; ")
}

fn peak_spill(outcome: &Outcome) -> u64 {
    size_after(outcome, "peak spill ")
}

/// `old` with its blocks in another order, an insertion, a deletion and scattered edits.
fn rearranged(old: &[u8]) -> Vec<u8> {
    let part = |from: usize, to: usize| &old[old.len() * from / 100..old.len() * to / 100];
    let mut new = [part(0, 10), part(62, 100), b"inserted", part(31, 62), part(10, 30)].concat();
    new[old.len() / 2..][..old.len() / 100].iter_mut().step_by(97).for_each(|byte| *byte ^= 0x55);
    new
}
