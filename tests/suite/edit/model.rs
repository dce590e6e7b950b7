//! Random sequences of changes, against a tree in memory.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use deltapack::{Delta, Encoding, Entry, ErrorKind, Kind, Name, ObjectId, Output, Pack, PackOptions, Store};
use fastrand::Rng;

use super::{Subject, versions};
use crate::stores::memory::Memory;
use crate::stores::support::*;

struct Run {
    rng: Rng,
    /// Few, so that contents leave and come back: A, B, A, C, B.
    contents: Vec<Vec<u8>>,
    subject: Subject,
    model: Memory,
}

impl Run {
    fn new(seed: u64, depth: u32, contents: Vec<Vec<u8>>) -> Self {
        let (mut options, model) = (PackOptions::default(), Memory::default());
        (options.depth, options.threads) = (depth, 1 + seed as usize % 3);
        // bsdiff would take most of the time.
        options.encodings.retain(|&encoding| encoding != Encoding::Bsdiff || seed == 0);
        Self { rng: Rng::with_seed(seed), contents, subject: Subject::with(&model, options), model }
    }

    fn any_path(&mut self) -> Name {
        let parts: Vec<_> = (0..self.rng.usize(1..3)).map(|_| ["a", "b", "c", "a.b"][self.rng.usize(..4)]).collect();
        name(parts.join("/"))
    }

    fn any_content(&mut self) -> Vec<u8> {
        self.rng.choice(&self.contents).unwrap().clone()
    }

    fn any_tree(&mut self) -> Memory {
        let mut tree = Memory::default();
        for _ in 0..self.rng.usize(1..7) {
            let path = self.any_path();
            if tree.0.contains_key(&path) || is_below_a_file(&tree, &path) {
                continue;
            }
            match (self.rng.u8(..10), any_file(&tree, &mut self.rng)) {
                (0, _) => tree.put(Entry::symlink(path, "elsewhere"), ""),
                (1, _) => tree.put(Entry::directory(path), ""),
                (2..5, Some(file)) => tree.link(path.as_bytes(), file.as_bytes()),
                _ => tree.file(path.as_bytes(), self.any_content()),
            }
        }
        tree
    }

    /// The tree as it is, or as a pack, whose records can be copied.
    fn any_store(&mut self, tree: &Memory) -> Box<dyn Store> {
        match self.rng.bool() {
            true => Box::new(Pack::from_source(pack_of(tree, &self.subject.options)).unwrap()),
            false => Box::new(tree.clone()),
        }
    }

    fn step(&mut self) -> String {
        match self.rng.u8(..12) {
            0..3 => {
                let tree = self.any_tree();
                let store = self.any_store(&tree);
                self.add(&*store, &tree)
            }
            3 => self.add(&self.subject.open(), &self.model.clone()),
            4..6 => self.remove(),
            6..8 => self.merge(),
            8 => self.repack(),
            _ => self.add_delta(),
        }
    }

    fn add(&mut self, store: &dyn Store, tree: &Memory) -> String {
        let from = self.rng.choice(tree.0.keys()).filter(|_| self.rng.bool()).cloned().unwrap_or_default();
        let (to, overwrite) = (self.any_path(), self.rng.u8(..4) > 0);
        let outcome = self.subject.edit(|edit| edit.add(store, &from, &to, overwrite));
        if self.makes_room(&to, overwrite, outcome) {
            self.model.put(Entry::directory(to.clone()), "");
            let mut copies = HashMap::new();
            for (path, node) in tree.0.iter().filter(|(path, _)| path.starts_with(&from)) {
                let copy = copies.entry(Arc::as_ptr(node)).or_insert_with(|| Arc::new((**node).clone()));
                self.model.insert(to.join(&path.strip_prefix(&from).unwrap()).unwrap(), Arc::clone(copy));
            }
        }
        format!("add {from} as {to}")
    }

    /// Checks the outcome of adding at `to`. If that had to work, it clears the place in the model.
    fn makes_room(&mut self, to: &Name, overwrite: bool, outcome: deltapack::Result<()>) -> bool {
        let in_the_way = to.parent().filter(|_| is_below_a_file(&self.model, to)).unwrap_or(to.clone());
        if self.model.0.contains_key(&in_the_way) && !overwrite {
            assert_fails(outcome, ErrorKind::Exists, "");
            return false;
        }
        outcome.unwrap();
        self.model.remove(&in_the_way);
        true
    }

    fn remove(&mut self) -> String {
        let path = self.any_path();
        let outcome = self.subject.edit(|edit| edit.remove(&path));
        assert_eq!(outcome.is_ok(), self.model.0.contains_key(&path), "{outcome:?}");
        self.model.remove(&path);
        format!("remove {path}")
    }

    fn merge(&mut self) -> String {
        let (output, tree) = (Output::file(&self.subject.path).unwrap(), self.any_tree());
        let (old, new) = (self.subject.open(), self.any_store(&tree));
        let (mut stores, mut trees) = ([&old as &dyn Store, &*new], [std::mem::take(&mut self.model), tree]);
        if self.rng.bool() {
            stores.reverse();
            trees.reverse();
        }
        assert_eq!(deltapack::merge(&stores, output, &self.subject.options).unwrap().skipped, 0);
        for (path, node) in trees.into_iter().flat_map(|tree| tree.0) {
            if node.0.kind != Kind::Directory {
                self.model.remove(&path);
            }
            self.model.insert(path, node);
        }
        "merge".to_owned()
    }

    fn repack(&mut self) -> String {
        let Subject { path, options, .. } = &self.subject;
        assert_eq!(deltapack::pack(&self.subject.open(), path, options).unwrap().skipped, 0);
        assert!(self.subject.bytes() == pack_of(&self.model, options), "a repack is not a fresh pack");
        "repack".to_owned()
    }

    fn add_delta(&mut self) -> String {
        let Some(base) = any_file(&self.model, &mut self.rng) else { return self.merge() };
        let (to, content) = (self.any_path(), self.any_content());
        let delta = Delta::between(self.model.content(&base), &content, Encoding::ZstdDelta).unwrap();
        let mut entry = Entry::file(to.clone(), content.len() as u64);
        entry.id = Some(ObjectId::of(&content));
        let outcome = self.subject.edit(|edit| edit.add_delta(&entry, delta, true));
        if self.makes_room(&to, true, outcome) {
            self.model.file(to.as_bytes(), content);
        }
        format!("add a delta on {base} as {to}")
    }

    fn check(&self, history: &str) {
        let pack = self.subject.verified();
        assert_same(&pack, &self.model, Keeps::Everything, history);
        let files = self.model.0.values().filter(|node| node.0.kind == Kind::File);
        let distinct: BTreeSet<_> = files.map(|node| &node.1).collect();
        assert_eq!(pack.info().unwrap().objects, distinct.len() as u64, "{history}");
        for (entry, storage) in pack.list_storage(&Name::root()).unwrap().map(Result::unwrap) {
            let storage = storage.unwrap_or_default();
            assert!(storage.depth <= self.subject.options.depth, "{}: {storage:?}: {history}", entry.name);
            assert!(storage.stretch <= (2 * entry.size).max(1 << 20), "{}: {storage:?}: {history}", entry.name);
        }
    }

    fn run(mut self, steps: usize) {
        let mut history = format!("depth {}", self.subject.options.depth);
        for _ in 0..steps {
            history = format!("{history}; {}", self.step());
            self.check(&history);
        }
    }
}

fn is_below_a_file(tree: &Memory, path: &Name) -> bool {
    path.parent().and_then(|parent| tree.0.get(&parent)).is_some_and(|node| node.0.kind != Kind::Directory)
}

fn any_file(tree: &Memory, rng: &mut Rng) -> Option<Name> {
    rng.choice(tree.0.iter().filter(|(_, node)| node.0.kind == Kind::File).collect::<Vec<_>>())
        .map(|file| file.0.clone())
}

#[test]
fn any_sequence_of_changes_matches_the_model_within_the_depth_limit() {
    for seed in 0..24 {
        let mut contents = [versions(seed, 7, 3000, 200), versions(seed + 100, 2, 500, 20), vec![Vec::new()]].concat();
        // Sizes that go up and down change which of two contents is the better base.
        contents.iter_mut().step_by(2).for_each(|content| content.extend_from_slice(&noise(seed, 100)));
        Run::new(seed, [1, 2, 0, 3, 2, 1, 50, 2][seed as usize % 8], contents).run(40);
    }
}

#[test]
fn any_sequence_of_changes_keeps_the_stretch_limit() {
    Run::new(11, 50, versions(1, 14, 450_000, 130_000)).run(25);
}
