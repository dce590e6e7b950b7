//! Changing a pack: add, remove, merge and repack.

mod adding;
mod commands;
mod deltas;
mod merging;
mod model;

use std::path::PathBuf;

use deltapack::{Name, Pack, PackEdit, PackOptions, Storage, Store, VerifyOptions};

use crate::stores::support::{Sandbox, name, noise};

/// A pack in a directory of its own.
struct Subject {
    dir: Sandbox,
    path: PathBuf,
    options: PackOptions,
}

impl Subject {
    fn of(store: &dyn Store) -> Self {
        Self::with(store, PackOptions::default())
    }

    fn with(store: &dyn Store, options: PackOptions) -> Self {
        let dir = Sandbox::new();
        let path = dir.path("p.dpk");
        assert_eq!(deltapack::pack(store, &path, &options).unwrap().skipped, 0);
        Self { dir, path, options }
    }

    fn open(&self) -> Pack {
        Pack::open(&self.path).unwrap()
    }

    fn bytes(&self) -> Vec<u8> {
        std::fs::read(&self.path).unwrap()
    }

    #[track_caller]
    fn verified(&self) -> Pack {
        let pack = self.open();
        let damage = pack.verify(&VerifyOptions::default()).unwrap().damage;
        assert!(damage.is_none(), "{damage:?}");
        pack
    }

    fn edit<'a>(&self, change: impl FnOnce(&mut PackEdit<'a>) -> deltapack::Result<()>) -> deltapack::Result<()> {
        let mut edit = PackEdit::open(&self.path)?;
        change(&mut edit)?;
        edit.commit(&self.options).map(|report| assert_eq!(report.skipped, 0))
    }

    fn add(&self, store: &dyn Store, to: &str, overwrite: bool) -> deltapack::Result<()> {
        self.edit(|edit| edit.add(store, &Name::root(), &name(to), overwrite))
    }

    fn remove(&self, path: &str) -> deltapack::Result<()> {
        self.edit(|edit| edit.remove(&name(path)))
    }

    fn storage(&self, path: &str) -> Storage {
        self.open().list_storage(&name(path)).unwrap().next().unwrap().unwrap().1.unwrap()
    }
}

/// Contents that do not compress, each the one before with `changed` bytes replaced.
fn versions(seed: u64, count: usize, len: usize, changed: usize) -> Vec<Vec<u8>> {
    let (mut rng, mut content) = (fastrand::Rng::with_seed(!seed), noise(seed, len));
    let next = |_| {
        let start = rng.usize(..len - changed);
        rng.fill(&mut content[start..start + changed]);
        content.clone()
    };
    (0..count).map(next).collect()
}
