//! Packs with right checksums that each break one rule of the format.

use super::forge::*;

/// The contents of the files `a` and `b` in the pack that each case starts from. `b` is a delta on `a`.
pub const A: &[u8] = b"the tide is high";
pub const B: &[u8] = b"the tide is high again";
const MAX_SIZE: u64 = 64 << 20;

pub struct Case {
    pub name: &'static str,
    /// What `verify` says of it.
    pub complaint: &'static str,
    /// Whether only a check of the whole can see the fault, so that `extract` may succeed.
    pub is_subtle: bool,
    /// Whether the fault is in a name, a link or metadata: what every command that writes a tree takes in.
    pub is_about_entries: bool,
    pub pack: Vec<u8>,
}

/// The payload that makes `B` of `A`.
fn delta() -> Vec<u8> {
    pieces([&[0, 16 << 1, 6, 0], &[0], &[], &[]], b" again")
}

pub fn honest() -> Forge {
    let mut forge = Forge::default();
    let a = forge.raw(A);
    let b = forge.store(Row::of(B), PIECES, Some(a), &delta());
    forge.file("a", a);
    forge.file("b", b);
    forge
}

fn holding<T>(change: impl FnOnce(&mut Forge) -> T) -> Vec<u8> {
    let mut forge = honest();
    change(&mut forge);
    forge.bytes()
}

fn with_blocks(change: impl FnOnce(&mut Blocks)) -> Vec<u8> {
    let mut blocks = honest().blocks();
    change(&mut blocks);
    blocks.layout().bytes()
}

/// The honest pack with an entry page for each file.
fn laid_out(change: impl FnOnce(&mut Layout)) -> Vec<u8> {
    let mut layout = Forge { page_len: Some(1), ..honest() }.layout();
    change(&mut layout);
    layout.bytes()
}

/// Another record for `b`. `base` is that field, where it is not the honest one.
fn with_record(encoding: u8, size: u64, base: Option<&[u8]>, payload: &[u8]) -> Vec<u8> {
    holding(|forge| {
        let (mut row, is_delta) = (forge.rows.pop().unwrap(), matches!(encoding, BSDIFF | ZSTD_DELTA | PIECES));
        forge.data.truncate(row.offset as usize);
        let distance = if is_delta { varints(&[row.reach]) } else { Vec::new() };
        (row.encoding, row.depth, row.size) = (encoding, is_delta.into(), size.min(MAX_SIZE));
        forge.features = (encoding & EXTERNAL != 0).into();
        forge.append(row, &record(encoding, size, base.unwrap_or(&distance), payload))
    })
}

fn with_payload(encoding: u8, payload: &[u8]) -> Vec<u8> {
    with_record(encoding, B.len() as u64, None, payload)
}

/// A third file, whose list holds the honest chunks `a` and `b` until `change` has seen them.
fn with_chunks(change: impl FnOnce(&mut Row, &mut Vec<Row>)) -> Vec<u8> {
    holding(|forge| {
        let (mut row, mut chunks) = (Row::of(&[A, B].concat()), forge.rows.clone());
        change(&mut row, &mut chunks);
        let object = forge.chunked(row, &chunks);
        forge.file("c", object);
    })
}

/// An external base of one file of 100 bytes.
fn external(hint: &str, ranges: &[u64]) -> Vec<u8> {
    [&[1][..], &[7; 32], &[100], &counted(hint.as_bytes()), &varints(ranges)].concat()
}

/// A chain of 251 deltas, whose rows state depths up to `stated`.
fn too_deep(stated: u64) -> Vec<u8> {
    holding(|forge| {
        for number in 0..250_u8 {
            let payload = pieces([&[1, 0], &[], &[], &[]], &[number]);
            let last = forge.store(Row::of(&[number]), PIECES, Some(forge.rows.len() - 1), &payload);
            forge.rows[last].depth = forge.rows[last].depth.min(stated);
        }
        forge.items[1].object = 251;
    })
}

type Cases = Vec<(&'static str, &'static str, Vec<u8>)>;

fn sizes_that_lie() -> Cases {
    let columns = |lengths: [u64; 4]| [&[0, 2, 0][..], &varints(&lengths), &zstd_zeros(1 << 30)].concat();
    vec![
        ("entry-count", "do not fit the number of entries", laid_out(|pack| pack.entries = 1 << 60)),
        ("entry-count-by-one", "miscounts", laid_out(|pack| pack.entries = 3)),
        ("object-count", "do not fit the number of objects", laid_out(|pack| pack.objects = u64::MAX)),
        ("exponent", "do not fit their exponent", laid_out(|pack| pack.exponent = 32)),
        ("exponent-33", "exponent is above 32", laid_out(|pack| pack.exponent = 33)),
        ("data-length", "truncated", laid_out(|pack| pack.data_len = Some(1 << 50))),
        ("region-length", "too long", laid_out(|pack| pack.data_len = Some(u64::MAX))),
        (
            "entries-in-a-page",
            "number of entries in a page",
            with_blocks(|pack| pack.entry_pages[0] = varints(&[0, 1025])),
        ),
        ("column-length", "length of a column", with_blocks(|pack| pack.entry_pages[0] = columns([1 << 30, 0, 0, 0]))),
        ("page-bomb", "zstd frame", with_blocks(|pack| pack.entry_pages[0] = columns([99, 9, 9, 9]))),
        ("row-behind-the-last", "behind the last field", with_blocks(|pack| pack.object_pages[0].push(0))),
        ("object-size", "past the limit", holding(|pack| pack.rows[1].size = MAX_SIZE + 1)),
        ("row-size", "does not match its SHA-256", holding(|pack| pack.rows[1].size = MAX_SIZE)),
        ("row-length", "a record's length", holding(|pack| pack.rows[1].len = 1 << 40)),
        ("record-size", "an object's size", with_record(ZSTD, 1 << 40, None, &zstd_zeros(1 << 30))),
        ("raw-size", "runs past the end", with_record(RAW, MAX_SIZE, None, B)),
        ("short-payload", "stated size", with_record(ZSTD, MAX_SIZE, None, &zstd_frame(&[], B))),
        ("wrong-id", "does not match its SHA-256", holding(|pack| pack.rows[1].id[31] ^= 1)),
        ("chunk-sum", "do not add up", with_chunks(|file, _| file.size = 4 << 40)),
        ("chunked-id", "do not match the file's SHA-256", with_chunks(|_, chunks| chunks.reverse())),
        ("one-chunk", "fewer than two", with_chunks(|_, chunks| chunks.truncate(1))),
        ("chunked-chunk", "not a stored object", with_chunks(|_, chunks| chunks[0].form = 1)),
    ]
}

fn pointers() -> Cases {
    let base = |distance| with_record(PIECES, 22, Some(&varints(&[distance])), &delta());
    let on_external = |field: Vec<u8>| with_record(PIECES | EXTERNAL, 22, Some(&field), &delta());
    // The payload of the first record holds a whole record, which the second takes as its base.
    let base_inside_another = holding(|pack| {
        let inner = record(RAW, 16, &[], A);
        (pack.rows, pack.data) = Default::default();
        pack.raw(&inner);
        let row = Row { encoding: PIECES, depth: 1, reach: 28, ..Row::of(B) };
        pack.append(row, &record(PIECES, 22, &[26], &delta()));
    });
    vec![
        ("backward-slot", "backward or out of bounds", laid_out(|pack| pack.regions[2].1.swap(1, 2))),
        ("slot-past-the-end", "backward or out of bounds", laid_out(|pack| pack.regions[6].1[1] = 255)),
        ("slot-at-another-page", "checksum", laid_out(|pack| pack.regions[3].1.rotate_left(1))),
        ("regions-swapped", "out of order", laid_out(|pack| pack.regions.swap(0, 4))),
        ("data-first", "out of order", laid_out(|pack| pack.regions.rotate_right(1))),
        ("region-twice", "listed twice", laid_out(|pack| pack.regions.insert(9, (9, Vec::new())))),
        ("object-number", "past the last object", holding(|pack| pack.items[1].object = 1 << 60)),
        ("record-offset", "outside the data", holding(|pack| pack.rows[1].offset = 1 << 55)),
        ("reach-before-the-data", "a record's reach", holding(|pack| pack.rows[1].reach += 1)),
        ("reach-too-short", "b: damaged", holding(|pack| pack.rows[1].reach -= 1)),
        (
            "overlapping-records",
            "records overlap",
            holding(|pack| pack.rows[1] = Row { offset: 1, len: 30, encoding: RAW, ..Row::of(B) }),
        ),
        ("own-base", "its own base", base(0)),
        ("base-before-the-data", "longer than the index says", base(1000)),
        ("base-ahead", "distance to a base", base(u64::MAX)),
        ("base-in-mid-record", "no record starts here", base(5)),
        ("base-inside-another", "not what the index says", base_inside_another),
        ("chain-too-deep", "deeper than 250", too_deep(251)),
        ("chain-deeper-than-stated", "b: damaged", too_deep(250)),
        ("chunk-outside", "outside the data", with_chunks(|_, chunks| chunks[0].offset = 1 << 40)),
        (
            "list-outside",
            "outside its region",
            holding(|pack| pack.rows[1] = Row { form: 1, len: 1 << 20, ..Row::of(B) }),
        ),
        ("external-without-base", "has no base", holding(|pack| pack.row(Row { form: 2, ..Row::of(b"c") }))),
        ("range-outside", "length of a base range", on_external(external("a", &[1, 90, 11]))),
        ("ranges-without-end", "number of base ranges", on_external(external("a", &[1 << 40]))),
        ("base-hint-climbs", "climbs out", on_external(external("../outside/secret", &[1, 0, 16]))),
    ]
}

fn payloads() -> Cases {
    let ops = |numbers| with_payload(PIECES, &pieces(numbers, b" again"));
    let patch = |size, controls: &[[u64; 3]]| with_payload(BSDIFF, &bsdiff(size, controls, &[0; 16], b" again"));
    let stream_bomb =
        |stated| with_payload(PIECES, &[varints(&[stated]), counted(&zstd_zeros(1 << 30)), vec![0; 4]].concat());
    let mut negative_section = bsdiff(22, &[[16, 6, 0]], &[0; 16], b" again");
    negative_section[15] = 0x80;
    vec![
        ("encoding-4", "no encoding 4", with_payload(4, B)),
        ("copy-behind-the-base", "outside its base", ops([&[0, 16 << 1, 6, 0], &[2 << 2], &[], &[]])),
        ("copy-before-the-base", "outside its base", ops([&[0, 16 << 1, 6, 0], &[u64::MAX], &[], &[]])),
        ("copy-too-long", "length of a copy", ops([&[0, 1 << 62], &[0], &[], &[]])),
        ("add-too-long", "length of an add", ops([&[7, 0], &[], &[], &[]])),
        ("empty-operation", "does nothing", ops([&[0, 0], &[], &[], &[]])),
        ("operations-fall-short", "do not add up", ops([&[6, 0], &[], &[], &[]])),
        ("edit-behind-the-end", "longer than its operations", ops([&[0, 16 << 1 | 1, 6, 0], &[0], &[u64::MAX], &[2]])),
        ("stream-length", "length of a pieces stream", stream_bomb(1 << 30)),
        ("stream-bomb", "zstd frame", stream_bomb(24 << 20)),
        ("bsdiff-section", "out of range", with_payload(BSDIFF, &negative_section)),
        ("bsdiff-size", "another size", patch(1 << 40, &[[16, 6, 0]])),
        ("bsdiff-length", "out of range", patch(22, &[[1 << 40, 0, 0]])),
        ("bsdiff-seek", "outside its base", patch(22, &[[0, 0, u64::MAX], [16, 6, 0]])),
        ("bsdiff-spin", "too many controls", patch(22, &vec![[0; 3]; 10_000])),
        ("zstd-bomb", "zstd frame", with_payload(ZSTD, &zstd_zeros(16 << 30))),
        ("zstd-bomb-at-the-limit", "zstd frame", with_record(ZSTD_DELTA, MAX_SIZE, None, &zstd_zeros(16 << 30))),
        ("gzip-bomb", "longer than the stated size", with_payload(GZIP, &gzip(&vec![0; 16 << 20]))),
        ("gzip-twice", "behind the gzip member", with_payload(GZIP, &gzip(B).repeat(2))),
    ]
}

fn names() -> Cases {
    let named = |name: &[u8]| holding(|pack| pack.items[0].name = name.to_vec());
    let below = |kind, target: &str, page_len| {
        holding(|pack| {
            pack.page_len = Some(page_len);
            pack.link("c", kind, target);
            pack.file("c/secret", 0);
        })
    };
    let link_to = |target: &str, links| {
        holding(|pack| {
            pack.items[0].links = links;
            pack.link("c", SYMLINK, "../outside");
            pack.link("d", HARD_LINK, target);
        })
    };
    let twice = |page_len| {
        holding(|pack| {
            pack.page_len = Some(page_len);
            pack.link("c", SYMLINK, "../outside/secret");
            pack.file("c", 0);
        })
    };
    vec![
        ("name-climbs", "climbs out", named(b"../outside/secret")),
        ("name-climbs-later", "climbs out", named(b"A/../../outside/new")),
        ("name-absolute", "is absolute", named(b"/proc/self/cwd/outside/new")),
        ("name-dot", "is absolute or has", named(b".")),
        ("name-empty", "out of order", named(b"")),
        ("name-too-long", "longer than 32767", named(&[b'A'; 32_768])),
        ("names-unsorted", "out of order", named(b"z")),
        ("name-twice", "repeated", twice(9)),
        ("name-twice-across-pages", "repeated", twice(3)),
        ("below-a-symlink", "not a directory", below(SYMLINK, "../outside", 9)),
        ("below-a-symlink-across-pages", "not a directory", below(SYMLINK, "../outside", 3)),
        ("below-a-file", "not a directory", below(FILE, "", 9)),
        ("below-nothing", "not a directory", holding(|pack| pack.file("c/d", 0).mode)),
        ("link-climbs", "target is not valid", link_to("../outside/secret", 1)),
        ("link-absolute", "target is not valid", link_to("/proc/self/cwd/outside/secret", 1)),
        ("link-through-a-symlink", "hard link to no file", link_to("c/secret", 1)),
        ("link-to-a-symlink", "hard link to no file", link_to("c", 1)),
        ("link-to-itself", "does not come before it", link_to("d", 1)),
        ("link-to-other-content", "hard link to no file", link_to("b", 2)),
        ("symlink-empty", "target is not valid", holding(|pack| pack.link("c", SYMLINK, "").mode)),
        ("mode", "above 07777", holding(|pack| pack.items[1].mode = 0o20_644)),
        ("nanoseconds", "billion", holding(|pack| pack.items[1].nanos = 1_000_000_000)),
        (
            "xattrs-too-large",
            "larger than 1 MiB",
            holding(|pack| pack.items[1].xattrs.push((b"user.a".into(), vec![0; 1 << 20]))),
        ),
    ]
}

fn rules_of_the_whole() -> Cases {
    let chain = |body: Vec<u8>| with_blocks(|pack| pack.name_chains[0] = body);
    let uncle = holding(|pack| {
        pack.raw(b"another family");
        pack.store(Row::of(b"t"), PIECES, Some(0), &pieces([&[0, 1 << 1], &[0], &[], &[]], b""));
        pack.store(Row::of(b"a"), PIECES, Some(2), &pieces([&[0, 1 << 1], &[0], &[], &[]], b""))
    });
    vec![
        ("links-without-end", "number of links", chain(varints(&[1 << 60, 9]))),
        ("fingerprint-width", "not 1 to 64", chain(vec![0, 65])),
        ("name-without-link", "has no link", chain(vec![0, 9])),
        ("link-without-id", "does not lead to its key", with_blocks(|pack| pack.id_chains[0][2] ^= 1)),
        ("id-twice", "two objects have the id", holding(|pack| pack.raw(A))),
        ("file-link-count", "link count is wrong", holding(|pack| pack.items[0].links = u64::MAX)),
        ("directory-link-count", "link count is wrong", holding(|pack| pack.item("c", DIRECTORY).links = 3)),
        ("stray-data", "belong to no object", holding(|pack| pack.data.push(0))),
        ("stray-list", "leave a gap", holding(|pack| pack.lists.push(0))),
        ("unused-feature", "nothing uses", holding(|pack| pack.features = 1)),
        ("families-interleaved", "not stored depth-first", uncle),
    ]
}

pub fn cases() -> Vec<Case> {
    let groups = [
        (sizes_that_lie(), false, false),
        (pointers(), false, false),
        (payloads(), false, false),
        (names(), false, true),
        (rules_of_the_whole(), true, false),
    ];
    let with_traits = |(cases, is_subtle, is_about_entries): (Cases, bool, bool)| {
        cases.into_iter().map(move |(name, complaint, pack)| Case {
            name,
            complaint,
            is_subtle,
            is_about_entries,
            pack,
        })
    };
    groups.into_iter().flat_map(with_traits).collect()
}
