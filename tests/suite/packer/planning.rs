//! Which bases and encodings are chosen, and what happens where the estimates were wrong.

use deltapack::{Effort, Encoding, PackOptions};

use super::{Files, packed, storage};
use crate::harness::{noise, text};
use crate::stores::support::{fast, name};

const CLASSIC: [Encoding; 3] = [Encoding::Raw, Encoding::Gzip, Encoding::Bsdiff];

fn naming<N: AsRef<[u8]>>(mut options: PackOptions, pairs: impl IntoIterator<Item = (N, &'static str)>) -> PackOptions {
    options.named_bases = pairs.into_iter().map(|(file, base)| (name(file), name(base))).collect();
    options
}

#[test]
fn a_named_base_is_used_though_it_is_the_smaller() {
    let files = Files::of([("empty", Vec::new()), ("large", noise(1, 20_000)), ("small", noise(1, 16_000))]);
    let depths = |pairs: &[(&str, &'static str)]| {
        let pack = packed(&files, &naming(PackOptions::default(), pairs.iter().copied()));
        [storage(&pack, "large").depth, storage(&pack, "small").depth]
    };
    assert_eq!(depths(&[]), [0, 1]);
    assert_eq!(depths(&[("large", "small")]), [1, 0]);
    assert_eq!(depths(&vec![("large", "small"); 50_000]), [1, 0]);
    assert_eq!(depths(&[("large", "large"), ("large", "empty"), ("large", "absent")]), [0, 1]);
    assert_eq!(depths(&[("large", "small"), ("small", "large")]).iter().sum::<u32>(), 1);
}

#[test]
fn the_best_classic_pack_tries_bsdiff_on_the_whole_window() {
    // No run of bytes is long enough for a sketch to notice, and the names have nothing in common.
    let base = noise(1, 9000);
    let mut patched = base[..8000].to_vec();
    patched.iter_mut().step_by(16).for_each(|byte| *byte = byte.wrapping_add(1));
    let between = (1..6).map(|number| (format!("d{number}/f{number}"), noise(number + 1, 8000 + number as usize)));
    let others = [("x/base", base), ("y/patched", patched), ("z/text", text(1, 3000))];
    let files = Files::of(between.chain(others.map(|(path, content)| (path.to_owned(), content))));
    for (effort, window, expected) in
        [(Effort::Default, 10, Encoding::Raw), (Effort::Best, 5, Encoding::Raw), (Effort::Best, 6, Encoding::Bsdiff)]
    {
        let mut options = PackOptions::default();
        (options.effort, options.window, options.encodings) = (effort, window, CLASSIC.to_vec());
        let pack = packed(&files, &options);
        let found = ["x/base", "z/text", "y/patched"].map(|path| storage(&pack, path).encoding.unwrap());
        assert_eq!(found, [Encoding::Raw, Encoding::Gzip, expected], "{effort:?}, window {window}");
    }
}

#[test]
fn data_that_does_not_compress_grows_by_under_a_thousandth() {
    let files = Files::of((0..4).map(|number| (format!("{number}"), noise(number, 500_000))));
    for (effort, encodings) in
        [(Effort::Fast, Encoding::ALL), (Effort::Default, &CLASSIC), (Effort::Best, Encoding::ALL)]
    {
        let mut options = PackOptions::default();
        (options.effort, options.encodings) = (effort, encodings.to_vec());
        assert!(packed(&files, &options).size() < 2_002_000, "{effort:?}");
    }
}

// With `Effort::Fast` the planner takes a named base on trust, so the next two can mislead it.

#[test]
fn deltas_that_come_out_longer_than_planned_do_not_overrun_the_stretch() {
    let base = noise(0, 100_000);
    let half_new = |number| (format!("{number:02}"), [&base[..50_000], &noise(number, 49_000)].concat());
    let files = Files::of((1..30).map(half_new).chain([("base".to_owned(), base.clone())]));
    let pack = packed(&files, &naming(fast(), (1..30).map(|number| (format!("{number:02}"), "base"))));
    let stretches = (1..30).map(|number| storage(&pack, &format!("{number:02}")).stretch);
    let longest = stretches.max().unwrap();
    assert!(((1 << 20) - 50_000..=1 << 20).contains(&longest), "{longest}");
}

#[test]
fn a_file_that_wins_alone_takes_its_deltas_out_of_the_planned_family() {
    let files = Files::of([
        ("base", noise(1, 20_000)),
        ("grown", noise(1, 48_000)),
        ("one", noise(2, 16_000)),
        ("one cut", noise(2, 15_200)),
        ("two", noise(3, 16_000)),
        ("two cut", noise(3, 15_200)),
    ]);
    let pack = packed(&files, &naming(fast(), [("grown", "base"), ("one", "base"), ("two", "base")]));
    let depths = ["base", "grown", "one", "one cut", "two", "two cut"].map(|path| storage(&pack, path).depth);
    assert_eq!(depths, [0, 1, 0, 1, 0, 1]);
    // The plan has the light branches first, between these two.
    assert_eq!(
        storage(&pack, "grown").stretch,
        storage(&pack, "base").stored_bytes + storage(&pack, "grown").stored_bytes
    );
}

#[test]
fn large_versions_that_differ_by_a_third_still_share_a_family() {
    let base = noise(0, 1_500_000);
    let changed = |number| (format!("v{number}"), [&base[..1_000_000], &noise(number, 450_000)].concat());
    let pack = packed(&Files::of([changed(1), changed(2), ("v0".to_owned(), base.clone())]), &PackOptions::default());
    assert!(pack.size() < 2_410_000, "{}", pack.size());
}

#[test]
fn large_data_starts_on_a_block_and_a_file_gets_the_bytes_that_a_stream_does() {
    let (files, dir) = (Files::of([("large", noise(1, 65 << 20))]), crate::harness::Sandbox::new());
    let mut streamed = Vec::new();
    assert_eq!(deltapack::pack_to(&files, deltapack::Output::stream(&mut streamed), &fast()).unwrap().skipped, 0);
    assert_eq!(deltapack::pack(&files, dir.path("p.dpk"), &fast()).unwrap().skipped, 0);
    assert!(dir.read("p.dpk") == streamed);
    let pack = deltapack::Pack::from_source(streamed).unwrap();
    assert_eq!(pack.info().unwrap().regions.last().unwrap().offset % 4096, 0);
    assert!(pack.verify(&Default::default()).unwrap().damage.is_none());
}
