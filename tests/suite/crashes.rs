//! Every writing command fails, is killed and is interrupted at each call that changes the disk,
//! and meets a full disk. What it writes is then wholly old or wholly new.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;

use deltapack::{Name, ObjectId};

use crate::harness::{IS_PORTABLE, Outcome, Sandbox, edited, need, noise, text};

/// The calls that change the disk. strace passes over those with a `?` that a machine lacks.
const CALLS: &str = "write,pwrite64,writev,copy_file_range,sendfile,ftruncate,fsync,fdatasync,linkat,\
                     ?rename,?renameat,renameat2,?unlink,unlinkat";

/// What SQLite rolls back with, if it is stopped in the middle of a change.
const JOURNAL: &str = "a.sqlar-journal";

/// Commands write into `disk`, which starts each run as a copy of `before`.
struct Trial {
    dir: Sandbox,
    command: String,
    old: State,
    new: State,
}

/// What each name below `disk` holds.
type State = BTreeMap<String, String>;

/// A sandbox with the trees `one` and `two`, and a pack of each. `prepare` fills `before`.
fn trial(prepare: &str, command: &str) -> Trial {
    let dir = Sandbox::new();
    for (tree, seed) in [("one", 1), ("two", 2)] {
        dir.write(format!("{tree}/text"), edited(seed, &text(0, 3000)));
        dir.write(format!("{tree}/sub/noise"), noise(seed, 20_000));
        dir.hard_link(format!("{tree}/twin"), format!("{tree}/text"));
    }
    dir.shell(&format!("mkdir before disk; deltapack pack one -o one.dpk; deltapack pack two -o two.dpk; {prepare}"))
        .ok();
    let mut trial =
        Trial { dir, command: format!("deltapack --quiet {command}"), old: State::new(), new: State::new() };
    trial.reset();
    trial.old = trial.state();
    trial.dir.program(&trial.command).ok();
    trial.new = trial.state();
    assert_ne!(trial.old, trial.new);
    trial
}

impl Trial {
    fn reset(&self) {
        for entry in std::fs::read_dir(self.dir.path("disk")).unwrap() {
            let path = entry.unwrap().path();
            std::fs::remove_file(&path).or_else(|_| std::fs::remove_dir_all(&path)).unwrap();
        }
        for (name, node) in self.dir.snapshot("before") {
            let (from, to) = (self.dir.path("before").join(&name), self.dir.path("disk").join(&name));
            if node.content.is_empty() { std::fs::create_dir(to) } else { std::fs::copy(from, to).map(drop) }.unwrap();
        }
    }

    /// Packs are the same bytes each time. An SQLite Archive is only the same when it is read.
    fn state(&self) -> State {
        let mut state = State::new();
        if self.dir.exists("disk/a.sqlar") {
            let store = deltapack::open(self.dir.path("disk/a.sqlar")).unwrap();
            let files = store.list(&Name::root()).unwrap().map(Result::unwrap).filter(|entry| entry.kind.has_content());
            let ids = files
                .map(|file| format!("{} {}", file.name, ObjectId::of_reader(store.get(&file.name).unwrap()).unwrap()));
            state.insert("a.sqlar".into(), ids.collect());
        }
        for (name, node) in self.dir.snapshot("disk").into_iter().filter(|(_, node)| !node.content.is_empty()) {
            state.entry(name.display().to_string()).or_insert(node.content);
        }
        state
    }

    /// Each name is as it was or as it should be, and as it should be if the command says it is done.
    /// Only a process that is killed outright may leave what `may_stay` allows.
    #[track_caller]
    fn check(&self, outcome: &Outcome, may_stay: impl Fn(&str) -> bool) {
        let mut state = self.state();
        state.retain(|name, _| !may_stay(name));
        for name in state.keys().chain(self.old.keys()).chain(self.new.keys()) {
            let is_old = !outcome.status.success() && state.get(name) == self.old.get(name);
            outcome.check(is_old || state.get(name) == self.new.get(name), &format!("{name} is {:?}", state.get(name)));
        }
        outcome.check(self.dir.names("../tmp").is_empty(), "a file stays in the temporary directory");
    }

    fn traced(&self, options: &str) -> Outcome {
        self.reset();
        self.dir.program(&format!("strace -f -qq -o trace {options} {}", self.command)).finish()
    }

    /// The thread and name of each call in a run that goes well.
    fn trace(&self) -> Vec<(String, String)> {
        self.traced(&format!("-e trace={CALLS}")).exits(0);
        let parse = |line: &str| {
            let (thread, call) = line.split_once('(')?.0.split_once(' ')?;
            // strace also shows calls that are too new for it to name.
            CALLS.contains(call.trim()).then(|| (thread.to_owned(), call.trim().to_owned()))
        };
        String::from_utf8(self.dir.read("trace")).unwrap().lines().filter_map(parse).collect()
    }

    /// Each call, with the most times that one thread makes it: strace counts by thread.
    fn calls(&self) -> BTreeMap<String, usize> {
        let (trace, mut most) = (self.trace(), BTreeMap::new());
        for made in &trace {
            let most: &mut usize = most.entry(made.1.clone()).or_default();
            *most = trace.iter().filter(|other| *other == made).count().max(*most);
        }
        most
    }

    fn inject_everywhere(&self) {
        let (calls, mut failures) = (self.calls(), 0);
        assert!(calls.keys().any(|call| call.contains("write")), "{calls:?}");
        for (call, count) in calls {
            for nth in 1..=count {
                let inject = |fault| self.traced(&format!("-e trace={call} -e inject={call}:{fault}:when={nth}"));
                // What cannot be removed stays.
                let failed = inject("error=EIO");
                failed.check(matches!(failed.status.code(), Some(0 | 2)), "a failing disk should give exit code 2");
                failed.check(failed.status.success() || !failed.stderr.is_empty(), "the cause should be stated");
                self.check(&failed, |name| call.starts_with("unlink") && is_temporary(name));
                failures += usize::from(!failed.status.success());

                let interrupted = inject("signal=INT");
                self.check(&interrupted, |name| name == JOURNAL);

                // Replacing a file takes a name to rename from, and SQLite writes only to files that have one.
                let has_name = IS_PORTABLE || call.starts_with("rename") || self.command.contains("--format sqlar");
                let killed = inject("signal=KILL");
                killed.check(killed.status.signal() == Some(9), "it should have been killed");
                self.check(&killed, |name| name == JOURNAL || (has_name && is_temporary(name)));
            }
        }
        assert!(failures > 0);
    }

    /// Leaves the command less and less room on a real file system.
    fn fill_the_disk(&self) {
        const PAGE: usize = 4096;
        const PAGES: usize = 64;
        let Some(_disk) = self.dir.small_disk("disk", (PAGES * PAGE) as u64) else { return };
        let mut failures = 0;
        for free_pages in [0, 1, 3, 7, 30] {
            self.reset();
            let room = rustix::fs::statvfs(self.dir.path("disk")).map(|disk| disk.f_bavail * disk.f_frsize).unwrap();
            self.dir.write("disk/filler", vec![1; (room as usize).saturating_sub(free_pages * PAGE)]);
            let outcome = self.dir.program(&self.command).finish();
            let is_explained = ["No space left", "is full"].iter().any(|cause| outcome.stderr.contains(cause));
            outcome.check(
                outcome.status.success() || (outcome.status.code() == Some(2) && is_explained),
                "exit 2, and why",
            );
            self.check(&outcome, |name| name == "filler");
            failures += usize::from(!outcome.status.success());
        }
        assert!(failures > 0);
    }

    fn survives_everything(&self) {
        if need("strace") {
            self.inject_everywhere();
        }
        self.fill_the_disk();
    }
}

fn is_temporary(name: &str) -> bool {
    name.contains(".deltapack-") || name == JOURNAL
}

const OLD_PACK: &str = "cp one.dpk before/p.dpk";
const OLD_ARCHIVE: &str = "deltapack pack one -o before/a.sqlar --format sqlar";

#[test]
fn pack_makes_a_whole_pack_or_none() {
    trial("", "pack two -o disk/p.dpk --threads 1").survives_everything();
}

#[test]
fn pack_replaces_a_pack_wholly_or_not_at_all() {
    trial(OLD_PACK, "pack two -o disk/p.dpk --threads 1").survives_everything();
}

#[test]
fn a_pack_is_synced_before_it_gets_its_name_and_its_directory_after() {
    if need("strace") {
        let trace = trial(OLD_PACK, "pack two -o disk/p.dpk").trace();
        let last: Vec<_> = trace.iter().map(|(_, call)| call).skip_while(|call| *call != "fsync").collect();
        assert!(last.iter().all(|call| !call.contains("write") && !call.contains("file")), "{last:?}");
        assert!(last.iter().any(|call| call.starts_with("rename")) && *last[last.len() - 1] == "fsync", "{last:?}");
    }
}

#[test]
fn add_changes_a_pack_wholly_or_not_at_all() {
    trial(OLD_PACK, "add disk/p.dpk two --as two --threads 1").survives_everything();
}

#[test]
fn remove_changes_a_pack_wholly_or_not_at_all() {
    trial(OLD_PACK, "remove disk/p.dpk text --threads 1").survives_everything();
}

#[test]
fn merge_replaces_one_of_its_inputs_wholly_or_not_at_all() {
    trial(OLD_PACK, "merge disk/p.dpk two.dpk -o disk/p.dpk --threads 1").survives_everything();
}

#[test]
fn repack_replaces_a_pack_wholly_or_not_at_all() {
    trial(OLD_PACK, "repack disk/p.dpk --encodings raw --threads 1").survives_everything();
}

#[test]
fn index_replaces_a_file_wholly_or_not_at_all() {
    trial("echo old > before/index", "index two.dpk -o disk/index").survives_everything();
}

#[test]
fn get_replaces_a_file_wholly_or_not_at_all() {
    trial("echo old > before/file", "get two.dpk sub/noise -o disk/file").survives_everything();
}

#[test]
fn extract_leaves_no_part_of_a_file() {
    trial("", "extract two.dpk -C disk --threads 1").survives_everything();
}

#[test]
fn extract_replaces_each_file_wholly_or_not_at_all() {
    trial("cp -a one/. before", "extract two.dpk -C disk --overwrite --threads 1").survives_everything();
}

#[test]
fn extract_makes_a_whole_tar_or_none() {
    trial("", "extract two.dpk --tar disk/t.tar --threads 1").survives_everything();
}

#[test]
fn pack_replaces_an_sqlite_archive_wholly_or_not_at_all() {
    trial(OLD_ARCHIVE, "pack two -o disk/a.sqlar --format sqlar").survives_everything();
}

#[test]
fn add_changes_an_sqlite_archive_wholly_or_not_at_all() {
    trial(OLD_ARCHIVE, "add disk/a.sqlar two/text --as more").survives_everything();
}

#[test]
fn remove_changes_an_sqlite_archive_wholly_or_not_at_all() {
    trial(OLD_ARCHIVE, "remove disk/a.sqlar text").survives_everything();
}
