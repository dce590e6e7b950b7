//! Pairs of versions in which every file that changes is made from old content that the update destroys.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use crate::entry::ObjectId;

/// Mode, mtime, link count and content of every name.
pub(super) type Snapshot = BTreeMap<PathBuf, (u32, i64, i64, u64, ObjectId)>;

pub(super) fn snapshot(root: &Path) -> Snapshot {
    let (mut snapshot, mut dirs) = (Snapshot::new(), vec![root.to_owned()]);
    while let Some(dir) = dirs.pop() {
        for path in fs::read_dir(dir).unwrap().map(|child| child.unwrap().path()) {
            let meta = fs::symlink_metadata(&path).unwrap();
            let target = fs::read_link(&path).map(|target| target.into_os_string().into_encoded_bytes());
            let id = ObjectId::of(&target.or_else(|_| fs::read(&path)).unwrap_or_default());
            let facts = (meta.mode(), meta.mtime(), meta.mtime_nsec(), meta.nlink(), id);
            snapshot.insert(path.strip_prefix(root).unwrap().to_owned(), facts);
            dirs.extend(meta.is_dir().then_some(path));
        }
    }
    snapshot
}

pub(super) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn write(root: &Path, name: &str, parts: &[&[u8]]) {
    fs::create_dir_all(root.join(name).parent().unwrap()).unwrap();
    fs::write(root.join(name), parts.concat()).unwrap();
}

/// Just large enough to be rewritten in place.
pub(super) fn large(seed: u64) -> Vec<u8> {
    noise(seed, 66_000 + seed as usize)
}

#[derive(Clone, Copy)]
pub(super) struct Scene {
    /// Each takes the root to write below, and the seed.
    pub(super) write_old: fn(&Path, u64),
    pub(super) write_new: fn(&Path, u64),
    pub(super) seed: u64,
    /// How many files an update pack rewrites in place.
    pub(super) rewrites: usize,
}

/// Small files that swap contents, kinds that change, links and metadata.
pub(super) const NAMES: Scene = Scene {
    write_old: |root, _| {
        for (seed, name) in (0..).zip(["a", "b", "was-file", "was-dir/x", "same", "gone"]) {
            write(root, name, &[&noise(seed, 2000)]);
        }
        symlink("same", root.join("was-link")).unwrap();
    },
    write_new: |root, _| {
        write(root, "a", &[&noise(1, 2000), b"from b"]);
        write(root, "b", &[&noise(0, 2000), b"from a"]);
        write(root, "was-file/deep/x", &[&noise(2, 2000)]);
        write(root, "was-dir", &[&noise(3, 2000)]);
        write(root, "same", &[&noise(4, 2000)]);
        write(root, "was-link", &[b"a file now"]);
        fs::set_permissions(root.join("same"), fs::Permissions::from_mode(0o700)).unwrap();
        fs::hard_link(root.join("a"), root.join("was-file/twin")).unwrap();
        symlink("a", root.join("link")).unwrap();
    },
    seed: 0,
    rewrites: 0,
};

/// A file that is rearranged and edited, while its old version replaces a backup.
pub(super) const IMAGE: Scene = Scene {
    write_old: |root, _| {
        write(root, "image", &[&large(0)]);
        write(root, "image.old", &[&large(1)]);
    },
    write_new: |root, _| {
        let image = large(0);
        let edited: Vec<u8> = (0..).zip(&image[..20_000]).map(|(at, byte)| byte ^ u8::from(at % 400 == 0)).collect();
        write(root, "image", &[&image[40_000..], b"some new bytes", &edited, &image[20_100..40_000]]);
        write(root, "image.old", &[&image]);
    },
    seed: 0,
    rewrites: 2,
};

/// Large files that trade names while one changes, and one that changes and leaves its directory.
pub(super) const TRADES: Scene = Scene {
    write_old: |root, _| {
        write(root, "left", &[&large(2)]);
        write(root, "right", &[&large(3)]);
        write(root, "1.0/app", &[&large(4)]);
    },
    write_new: |root, _| {
        write(root, "left", &[&large(3)[..60_000], b"changed", &large(3)[60_000..]]);
        write(root, "right", &[&large(2)]);
        write(root, "2.0/app", &[&large(4)[..62_000], b"changed", &large(4)[61_000..]]);
    },
    seed: 0,
    rewrites: 2,
};

/// Two files that gain the same bytes, so that a pack has one as a delta on the other's record.
pub(super) const TWINS: Scene = Scene {
    write_old: |root, _| {
        write(root, "one", &[&large(5)]);
        write(root, "two", &[&large(5), b"two"]);
    },
    write_new: |root, _| {
        write(root, "one", &[&large(5)[..60_000], &noise(6, 3000), &large(5)[60_000..]]);
        write(root, "two", &[&large(5)[..60_000], &noise(6, 3000), &large(5)[60_000..], b"two"]);
    },
    seed: 0,
    rewrites: 2,
};

/// A few large contents under any names and links. The new ones are old ones: whole, rotated or spliced.
pub(super) fn random(seed: u64) -> Scene {
    let write_old = |root: &Path, seed| write_random(root, 2 * seed, |rng| large(rng.u64(..5)));
    let write_new = |root: &Path, seed| {
        write_random(root, 2 * seed + 1, |rng| {
            let (one, other, cut) = (large(rng.u64(..5)), large(rng.u64(..5)), rng.usize(..66_000));
            match rng.u8(..4) {
                0 => [&one[cut..], b"rotated", &one[..cut]].concat(),
                1 => [&one[..cut], &other[cut..], b"spliced"].concat(),
                _ => one,
            }
        });
    };
    Scene { write_old, write_new, seed, rewrites: 0 }
}

fn write_random(root: &Path, seed: u64, content: impl Fn(&mut fastrand::Rng) -> Vec<u8>) {
    let (mut rng, mut made) = (fastrand::Rng::with_seed(seed), Vec::new());
    fs::create_dir_all(root.join("sub")).unwrap();
    for name in ["a", "b", "sub/c", "sub/d", if rng.bool() { "e" } else { "e/f" }] {
        match (rng.u8(..8), rng.choice(&made)) {
            (0, _) => continue,
            (1, Some(file)) if name != "e/f" => fs::hard_link(root.join(file), root.join(name)).unwrap(),
            _ => write(root, name, &[&content(&mut rng)]),
        }
        made.push(name);
    }
}
