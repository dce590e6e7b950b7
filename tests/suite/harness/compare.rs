//! Compares trees on disk. It shares no code with the library's own walk.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Sandbox;

/// What is known of one name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node {
    /// With the bits that give its type.
    pub mode: u32,
    pub owner: (u32, u32),
    pub mtime: (i64, i64),
    /// A file's length and SHA-256, or a symlink's target.
    pub content: String,
    /// The first name of the same inode, if this is not it.
    pub link_to: Option<PathBuf>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// Everything below a directory. The directory itself is left out, as it is from a pack.
pub type Snapshot = BTreeMap<PathBuf, Node>;

impl Sandbox {
    pub fn snapshot(&self, tree: impl AsRef<Path>) -> Snapshot {
        let mut snapshot = Snapshot::new();
        visit(&self.path(tree), Path::new(""), &mut snapshot, &mut HashMap::new());
        snapshot
    }

    /// Names, kinds, contents, link targets, modes, owners, mtimes, hard links and xattrs are equal.
    #[track_caller]
    pub fn assert_same_tree(&self, expected: impl AsRef<Path>, actual: impl AsRef<Path>) {
        self.assert_same_but(expected, actual, |_| {});
    }

    /// Names, kinds, contents and link targets are equal.
    #[track_caller]
    pub fn assert_same_content(&self, expected: impl AsRef<Path>, actual: impl AsRef<Path>) {
        self.assert_same_but(expected, actual, |node| {
            *node = Node { mode: node.mode & !0o7777, content: node.content.clone(), ..Node::default() };
        });
    }

    /// The trees are equal once `blur` has been applied to every node of both.
    #[track_caller]
    pub fn assert_same_but(&self, expected: impl AsRef<Path>, actual: impl AsRef<Path>, blur: impl Fn(&mut Node)) {
        let (expected, actual) = (expected.as_ref(), actual.as_ref());
        let mut sides = [self.snapshot(expected), self.snapshot(actual)];
        sides.iter_mut().flat_map(Snapshot::values_mut).for_each(blur);
        let [left, right] = &sides;
        if let Some(name) = left.keys().chain(right.keys()).find(|name| left.get(*name) != right.get(*name)) {
            panic!("{name:?} differs\nin {expected:?}: {:?}\nin {actual:?}: {:?}", left.get(name), right.get(name));
        }
    }
}

fn visit(root: &Path, dir: &Path, snapshot: &mut Snapshot, inodes: &mut HashMap<u64, PathBuf>) {
    let entries = fs::read_dir(root.join(dir)).unwrap_or_else(|cause| panic!("{:?}: {cause}", root.join(dir)));
    let mut names: Vec<_> = entries.map(|entry| dir.join(entry.unwrap().file_name())).collect();
    names.sort();
    for name in names {
        let path = root.join(&name);
        let metadata = fs::symlink_metadata(&path).unwrap();
        let mut node = Node {
            mode: metadata.mode(),
            owner: (metadata.uid(), metadata.gid()),
            mtime: (metadata.mtime(), metadata.mtime_nsec()),
            xattrs: user_xattrs(&path),
            ..Node::default()
        };
        if metadata.is_dir() {
            visit(root, &name, snapshot, inodes);
        } else if metadata.is_symlink() {
            node.content = format!("{:?}", fs::read_link(&path).unwrap());
        } else if metadata.is_file() {
            let id = deltapack::ObjectId::of_reader(fs::File::open(&path).unwrap()).unwrap();
            node.content = format!("{} bytes, {id}", metadata.len());
            node.link_to =
                Some(inodes.entry(metadata.ino()).or_insert(name.clone()).clone()).filter(|first| *first != name);
        }
        snapshot.insert(name, node);
    }
}

fn user_xattrs(path: &Path) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let mut names = vec![0; rustix::fs::llistxattr_query(path).unwrap_or(0)];
    let len = rustix::fs::llistxattr(path, &mut names[..]).unwrap_or(0);
    let names = names[..len].split(|&byte| byte == 0).filter(|name| name.starts_with(b"user."));
    let with_value = |name: &[u8]| {
        let mut value = vec![0; 64 << 10];
        let len = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        (name.to_vec(), value[..len].to_vec())
    };
    names.map(with_value).collect()
}
