//! `merge`.

use deltapack::{Encoding, Output, Pack, PackOptions, Store};

use super::versions;
use crate::stores::memory::Memory;
use crate::stores::support::*;

/// The merged pack, and the names that were reported as replaced.
fn merged(shards: &[&Memory], shard_options: &PackOptions) -> (Pack, Vec<String>) {
    let packs: Vec<_> = shards.iter().map(|shard| Pack::from_source(pack_of(*shard, shard_options)).unwrap()).collect();
    let (mut options, mut bytes, (observer, heard)) = (PackOptions::default(), Vec::new(), recorder());
    options.observer = observer;
    let stores: Vec<_> = packs.iter().map(|pack| pack as &dyn Store).collect();
    assert_eq!(deltapack::merge(&stores, Output::stream(&mut bytes), &options).unwrap().skipped, 0);
    let (pack, heard) = (Pack::from_source(bytes).unwrap(), heard.lock().unwrap().clone());
    assert!(pack.verify(&Default::default()).unwrap().damage.is_none());
    (pack, heard)
}

#[test]
fn content_that_shards_share_is_stored_once() {
    let (common, own) = (noise(1, 100_000), noise(2, 1000));
    let (left, right) =
        (Memory::of([("d/a", &common), ("d/same", &own)]), Memory::of([("d/b", &common), ("d/same", &own)]));
    let (pack, replaced) = merged(&[&left, &right], &PackOptions::default());
    let expected = Memory::of([("d/a", &common), ("d/b", &common), ("d/same", &own)]);
    assert_same(&pack, &expected, Keeps::Everything, "");
    assert!(pack.size() < 103_000 && replaced.is_empty(), "{} {replaced:?}", pack.size());
}

#[test]
fn on_a_clash_the_later_wins_and_the_name_is_reported() {
    let earlier = Memory::of([("both", "earlier"), ("dir/file", "hidden"), ("file", "hidden")]);
    let later = Memory::of([("both", "later"), ("dir", "a file"), ("file/below", "below")]);
    let (pack, replaced) = merged(&[&earlier, &later], &PackOptions::default());
    assert_same(&pack, &later, Keeps::Everything, "");
    assert_eq!(replaced, ["both", "dir", "file"]);
    assert_eq!(pack.info().unwrap().objects, 3);
}

#[test]
fn shards_that_base_two_contents_on_each_other_make_no_cycle() {
    let contents = versions(1, 3, 10_000, 300);
    let shard = |names: [&'static str; 3], order: [usize; 3]| {
        let (tree, mut options) =
            (Memory::of(names.into_iter().zip(order.map(|at| &contents[at]))), PackOptions::default());
        options.named_bases = vec![(name(names[1]), name(names[0])), (name(names[2]), name(names[1]))];
        (Pack::from_source(pack_of(&tree, &options)).unwrap(), tree)
    };
    let ((left, mut tree), (right, other)) = (shard(["a", "b", "c"], [0, 1, 2]), shard(["x", "y", "z"], [2, 1, 0]));
    let mut bytes = Vec::new();
    let report = deltapack::merge(&[&left, &right], Output::stream(&mut bytes), &PackOptions::default()).unwrap();
    tree.0.extend(other.0);
    assert_same(&Pack::from_source(bytes).unwrap(), &tree, Keeps::Everything, "");
    assert!(report.objects == 3 && report.pack_bytes < 13_000, "{report:?}");
}

#[test]
fn the_records_of_shards_are_copied() {
    let mut classic = PackOptions::default();
    classic.encodings = vec![Encoding::Gzip];
    let shards = ["one ", "two "].map(|word| Memory::of([(word, word.repeat(5000))]));
    let encodings = merged(&[&shards[0], &shards[1]], &classic).0.info().unwrap().encodings;
    assert_eq!(encodings.iter().map(|used| (used.encoding, used.records)).collect::<Vec<_>>(), [(Encoding::Gzip, 2)]);
}
