//! Packing under the least memory bound, and under the largest.

use std::sync::Arc;

use deltapack::{Delta, Encoding, Entry, ErrorKind, Name, ObjectId, Output, Pack, PackEdit, Store};

use super::{Files, least_memory, packed};
use crate::harness::{Sandbox, edited, noise};
use crate::stores::support::{assert_fails, fast, name, pack_of, read};

/// Two versions of 2,000 files. Under the least bound they fill two segments, and the sorters spill.
fn many(seed: u64) -> Files {
    Files::of((0..2000).flat_map(|number| {
        let first = noise(number, 2100 + number as usize);
        [(format!("v2/{number}"), edited(seed + number, &first)), (format!("v1/{number}"), first)]
    }))
}

#[test]
fn several_segments_give_a_right_pack_whatever_the_threads() {
    let (files, mut options) = (many(1), fast());
    (options.memory, options.threads) = (u64::MAX, 8);
    let whole = pack_of(&files, &options).len() as u64;
    (options.memory, options.threads) = (least_memory(&files, &options), usize::MAX);
    let pack = packed(&files, &options);
    // Only pairs that a segment's end parts are stored twice.
    assert!((whole + 1..whole * 11 / 10).contains(&pack.size()), "{} and {whole}", pack.size());
    options.threads = 1;
    assert_eq!(Pack::from_source(pack_of(&files, &options)).unwrap().id(), pack.id());
}

#[test]
fn several_segments_work_with_kept_records_given_deltas_and_bases() {
    let (dir, old, new, mut options) = (Sandbox::new(), many(1), many(2), fast());
    options.memory = least_memory(&old, &options);
    assert_eq!(deltapack::pack(&old, dir.path("p.dpk"), &options).unwrap().skipped, 0);

    let (base, given) = (read(&old, &name("v1/7")), noise(7, 9000));
    let mut entry = Entry::file(name("given"), 9000);
    entry.id = Some(ObjectId::of(&given));
    let mut edit = PackEdit::open(dir.path("p.dpk")).unwrap();
    edit.add_delta(&entry, Delta::between(&base, &given, Encoding::Pieces).unwrap(), false).unwrap();
    edit.add(&new, &Name::root(), &name("new"), false).unwrap();
    edit.remove(&name("v2")).unwrap();
    options.named_bases =
        (1..2000).map(|number| (name(format!("new/v2/{number}")), name(format!("v1/{}", number - 1)))).collect();
    assert_eq!(edit.commit(&options).unwrap().files, 6001);
    let pack = Pack::open(dir.path("p.dpk")).unwrap();
    new.assert_in(&pack, "new/", &[]);
    assert!(read(&pack, &name("given")) == given && read(&pack, &name("v1/7")) == base);

    options.named_bases.clear();
    options.base = Some(Arc::new(old));
    let update = Pack::from_source(pack_of(&new, &options)).unwrap().with_base(Box::new(many(1)));
    new.assert_in(&update, "", &[]);
    assert!(update.size() < pack.size() / 4, "{}", update.size());
}

#[test]
fn the_least_bound_that_a_refusal_names_works_and_no_less() {
    let files = Files::of([("a", vec![1; 7 << 20]), ("b", vec![2; 9 << 20])]);
    let pack = Pack::from_source(pack_of(&files, &fast())).unwrap();
    let base: Arc<dyn Store> = Arc::new(Files::of([("a", vec![3; 8 << 20])]));
    let expected = least_memory(&files, &fast());
    for (store, base) in [(&files as &dyn Store, None), (&files, Some(base)), (&pack, None)] {
        let mut options = fast();
        options.base = base;
        options.memory = least_memory(store, &options);
        assert_eq!(options.memory, expected);
        assert_eq!(deltapack::merge(&[store], Output::stream(Vec::new()), &options).unwrap().files, 2);
        options.memory -= 1 << 20;
        let outcome = deltapack::merge(&[store], Output::stream(Vec::new()), &options);
        assert_fails(outcome, ErrorKind::InvalidInput, &format!("the least is {} MiB", expected >> 20));
    }
}
