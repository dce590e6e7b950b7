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
    pub(super) write_old: fn(&Path),
    pub(super) write_new: fn(&Path),
    /// How many files an update pack rewrites in place.
    pub(super) rewrites: usize,
}

/// Small files that swap contents, kinds that change, links and metadata.
pub(super) const NAMES: Scene = Scene {
    write_old: |root| {
        for (seed, name) in (0..).zip(["a", "b", "was-file", "was-dir/x", "same", "gone"]) {
            write(root, name, &[&noise(seed, 2000)]);
        }
        symlink("same", root.join("was-link")).unwrap();
    },
    write_new: |root| {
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
    rewrites: 0,
};

/// A file that is rearranged and edited, while its old version replaces a backup.
pub(super) const IMAGE: Scene = Scene {
    write_old: |root| {
        write(root, "image", &[&large(0)]);
        write(root, "image.old", &[&large(1)]);
    },
    write_new: |root| {
        let image = large(0);
        let edited: Vec<u8> = (0..).zip(&image[..20_000]).map(|(at, byte)| byte ^ u8::from(at % 400 == 0)).collect();
        write(root, "image", &[&image[40_000..], b"some new bytes", &edited, &image[20_100..40_000]]);
        write(root, "image.old", &[&image]);
    },
    rewrites: 2,
};

/// Large files that trade names while one changes, and one that changes and leaves its directory.
pub(super) const TRADES: Scene = Scene {
    write_old: |root| {
        write(root, "left", &[&large(2)]);
        write(root, "right", &[&large(3)]);
        write(root, "1.0/app", &[&large(4)]);
    },
    write_new: |root| {
        write(root, "left", &[&large(3)[..60_000], b"changed", &large(3)[60_000..]]);
        write(root, "right", &[&large(2)]);
        write(root, "2.0/app", &[&large(4)[..62_000], b"changed", &large(4)[61_000..]]);
    },
    rewrites: 2,
};

/// Two files that gain the same bytes, so that a pack has one as a delta on the other's record.
pub(super) const TWINS: Scene = Scene {
    write_old: |root| {
        write(root, "one", &[&large(5)]);
        write(root, "two", &[&large(5), b"two"]);
    },
    write_new: |root| {
        write(root, "one", &[&large(5)[..60_000], &noise(6, 3000), &large(5)[60_000..]]);
        write(root, "two", &[&large(5)[..60_000], &noise(6, 3000), &large(5)[60_000..], b"two"]);
    },
    rewrites: 2,
};
