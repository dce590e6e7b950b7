//! Adding a file that is given as a delta.

use deltapack::{Delta, Encoding, Entry, ErrorKind, ObjectId, PackOptions};

use super::{Subject, versions};
use crate::stores::memory::Memory;
use crate::stores::support::*;

fn entry_for(path: &str, content: &[u8]) -> Entry {
    let mut entry = Entry::file(name(path), content.len() as u64);
    entry.id = Some(ObjectId::of(content));
    entry
}

#[test]
fn a_delta_is_stored_as_it_came() {
    let contents = versions(1, 2, 20_000, 500);
    for encoding in [Encoding::Bsdiff, Encoding::ZstdDelta, Encoding::Pieces] {
        let subject = Subject::of(&Memory::of([("old", &contents[0])]));
        let delta = Delta::between(&contents[0], &contents[1], encoding).unwrap();
        let payload = delta.payload.clone();
        subject.edit(|edit| edit.add_delta(&entry_for("new", &contents[1]), delta, false)).unwrap();
        assert_eq!(read(&subject.verified(), &name("new")), contents[1]);
        assert_eq!(subject.storage("new").encoding, Some(encoding));
        assert!(find(&subject.bytes(), &payload).is_some());
    }
}

#[test]
fn a_delta_that_does_not_give_its_id_is_refused() {
    let contents = versions(2, 3, 5000, 100);
    let subject = Subject::of(&Memory::of([("old", &contents[0])]));
    let (before, new) = (subject.bytes(), entry_for("new", &contents[1]));
    let between =
        |base: usize, target: usize| Delta::between(&contents[base], &contents[target], Encoding::Pieces).unwrap();
    let add = |entry: &Entry, delta| subject.edit(|edit| edit.add_delta(entry, delta, false));
    let on_old = |encoding, payload: &[u8]| Delta::new(ObjectId::of(&contents[0]), encoding, payload.to_vec());
    assert_fails(add(&new, between(0, 2)), ErrorKind::InvalidInput, "new");
    assert_fails(add(&new, on_old(Encoding::Bsdiff, b"no patch")), ErrorKind::InvalidInput, "new");
    assert_fails(add(&new, on_old(Encoding::Raw, &contents[1])), ErrorKind::InvalidInput, "");
    assert_fails(add(&Entry::file(name("new"), 5000), between(0, 1)), ErrorKind::InvalidInput, "new");
    assert_fails(add(&new, between(2, 1)), ErrorKind::NotFound, "");
    assert_fails(add(&entry_for("old", &contents[1]), between(0, 1)), ErrorKind::Exists, "old");
    assert!(subject.bytes() == before);
}

#[test]
fn a_delta_that_would_lie_too_deep_is_encoded_again() {
    let (contents, mut options) = (versions(3, 6, 20_000, 200), PackOptions::default());
    options.depth = 2;
    let subject = Subject::with(&Memory::of([("0", &contents[0])]), options);
    for number in 1..6 {
        let (path, content) = (number.to_string(), &contents[number]);
        let delta = Delta::between(&contents[number - 1], content, Encoding::Pieces).unwrap();
        subject.edit(|edit| edit.add_delta(&entry_for(&path, content), delta, false)).unwrap();
        assert_eq!(read(&subject.verified(), &name(&path)), *content);
        let depth = subject.storage(&path).depth;
        assert!(if number <= 2 { depth == number as u32 } else { depth <= 2 }, "{number}: {depth}");
    }
}
