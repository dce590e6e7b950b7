//! The journal and its batches, with slots so small that every few bytes are a batch.

use std::fs::{self, File};
use std::path::Path;
use std::sync::atomic::AtomicU64;

use super::disk::{Disk, DiskFile};
use super::faulty::{Fault, FaultyDisk};
use super::plan::tests::random_moves;
use super::*;
use crate::codec::{Effort, pieces};
use crate::entry::{Name, ObjectId};
use crate::error::{ErrorKind, Result};

struct Case {
    old: Vec<u8>,
    new: Vec<u8>,
    recipes: Vec<Recipe>,
    geometry: Geometry,
}

const PART_LEN: usize = 1500;

impl Case {
    /// A file that is rearranged, edited and added to, in parts that are patches or whole.
    fn random(rng: &mut fastrand::Rng) -> Self {
        let (old, mut new): (Vec<u8>, _) = ((0..3200).map(|_| rng.u8(..)).collect(), Vec::new());
        for Move { source, target, len } in random_moves(rng, 200) {
            new.resize_with(target as usize * 16 + rng.usize(..3), || rng.u8(..));
            new.extend_from_slice(&old[source as usize * 16..][..len as usize * 16]);
        }
        new.truncate(rng.usize(2000..5000));
        let edited = rng.usize(..new.len() - 900);
        new[edited..][..900].iter_mut().step_by(15).for_each(|byte| *byte ^= 0x81);
        let recipe = |(part, bytes): (usize, &[u8])| {
            let (start, cut) = ((part * PART_LEN) as u64, rng.usize(..old.len()));
            let payload =
                pieces::encode(&[&old[cut..], &old[..cut]].concat(), bytes, Effort::Default).unwrap().unwrap();
            let base = vec![cut as u64..old.len() as u64, 0..cut as u64];
            if rng.u8(..6) == 0 {
                Recipe::Whole
            } else {
                Recipe::Kept(Patch { target: start..start + bytes.len() as u64, base, payload })
            }
        };
        let recipes = new.chunks(PART_LEN).enumerate().map(recipe).collect();
        let geometry = Geometry {
            slot_len: rng.choice([150, 400, 2000]).unwrap(),
            spill_len: rng.choice([200, 900, 9000]).unwrap(),
        };
        Self { old, new, recipes, geometry }
    }

    fn set_up(&self, dir: &Path) -> FaultyDisk {
        fs::write(dir.join("file"), &self.old).unwrap();
        fs::write(dir.join("journal"), "").unwrap();
        let old = OldFile { name: Name::trusted(b"file"), id: ObjectId::of(&self.old), size: self.old.len() as u64 };
        let (written, mut writer) = (AtomicU64::new(0), JournalWriter::new(old));
        let journal = open(&disk::RealDisk, &dir.join("journal"), &written);
        self.recipes.iter().for_each(|recipe| writer.push(Some(&journal), recipe, u64::MAX).unwrap());
        writer.finish(&journal, self.geometry).unwrap();
        FaultyDisk::new(dir)
    }

    fn run(&self, disk: &dyn Disk, dir: &Path) -> Result<()> {
        let written = AtomicU64::new(0);
        let (file, journal) = (open(disk, &dir.join("file"), &written), open(disk, &dir.join("journal"), &written));
        journal.sync()?;
        let mut journal = Journal::open(journal)?;
        let recipes: Vec<_> = journal.recipes().collect::<Result<_>>()?;
        let (mut rewrite, mut moves) = (Rewrite::new(&file, &mut journal)?, Moves::default());
        for recipe in &recipes {
            if let Recipe::Kept(patch) = recipe {
                moves.add(patch)?;
            }
        }
        rewrite.moves(moves, |_, _| {})?;
        for (part, (recipe, bytes)) in recipes.iter().zip(self.new.chunks(PART_LEN)).enumerate() {
            match recipe {
                Recipe::Kept(patch) => rewrite.patch(part, patch)?,
                _ => rewrite.whole(part, (part * PART_LEN) as u64, bytes)?,
            }
        }
        rewrite.finish(self.new.len() as u64)
    }
}

fn open<'a>(disk: &'a dyn Disk, path: &Path, written: &'a AtomicU64) -> DiskFile<'a> {
    DiskFile { disk, file: File::options().read(true).write(true).open(path).unwrap(), path: path.to_owned(), written }
}

#[test]
fn a_rewrite_survives_losing_power_at_every_write_and_sync_and_again_while_it_recovers() {
    let (mut rng, scratch) = (fastrand::Rng::with_seed(7), faulty::scratch());
    let dir = scratch.path();
    for round in 0..20 {
        let case = Case::random(&mut rng);
        for nth in 0.. {
            let disk = case.set_up(dir);
            disk.arm(Fault::Kill, nth);
            let outcome = case.run(&disk, dir);
            if !disk.disarm() {
                outcome.unwrap();
                disk.cut_power(&mut rng);
                assert!(fs::read(dir.join("file")).unwrap() == case.new, "round {round}");
                let journal_len = fs::metadata(dir.join("journal")).unwrap().len();
                assert!(journal_len <= 8192 + 2 * case.geometry.slot_len + case.geometry.spill_len);
                break;
            }
            // Without a cut here, the next run starts on writes that are not durable.
            if rng.u8(..4) > 0 {
                disk.cut_power(&mut rng);
            }
            disk.arm(Fault::Kill, rng.usize(..12));
            let _ = case.run(&disk, dir);
            disk.cut_power(&mut rng);
            case.run(&disk, dir).unwrap();
            assert!(fs::read(dir.join("file")).unwrap() == case.new, "round {round}, change {nth}");
        }
    }
}

#[test]
fn a_journal_is_not_continued_with_another_plan() {
    let (mut rng, scratch, written) = (fastrand::Rng::with_seed(8), faulty::scratch(), AtomicU64::new(0));
    let (case, dir) = (Case::random(&mut rng), scratch.path());
    let disk = case.set_up(dir);
    let shift = |by| {
        let file = open(&disk, &dir.join("file"), &written);
        let mut journal = Journal::open(open(&disk, &dir.join("journal"), &written))?;
        Rewrite::new(&file, &mut journal)?.moves(Moves(vec![Move { source: 0, target: by, len: 50 }]), |_, _| {})
    };
    shift(100).unwrap();
    assert_eq!(shift(101).unwrap_err().kind(), ErrorKind::Unsupported);
    shift(100).unwrap();
}

#[test]
fn any_damage_to_header_or_recipes_is_noticed() {
    let (scratch, written) = (faulty::scratch(), AtomicU64::new(0));
    let path = scratch.path().join("journal");
    let disk = Case::random(&mut fastrand::Rng::with_seed(9)).set_up(scratch.path());
    let whole = fs::read(&path).unwrap();
    journal::parse_and_plan(&whole).unwrap();
    for at in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[at] ^= 0x40;
        for bytes in [&flipped, &whole[..at]] {
            fs::write(&path, bytes).unwrap();
            assert!(Journal::open(open(&disk, &path, &written)).is_err_and(|error| error.is_damage()), "byte {at}");
        }
    }
}
