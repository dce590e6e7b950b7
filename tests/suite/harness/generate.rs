//! Content and trees that are the same for the same seed.

use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::{Sandbox, raw};

/// Bytes that do not compress.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Lines of made-up words, which compress about as prose does.
pub fn text(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let words: Vec<Vec<u8>> = (0..200).map(|_| (0..rng.usize(2..10)).map(|_| rng.u8(b'a'..=b'z')).collect()).collect();
    let mut bytes = Vec::with_capacity(len + 10);
    while bytes.len() < len {
        bytes.extend(&words[rng.usize(..words.len())]);
        bytes.push(if rng.u8(..10) == 0 { b'\n' } else { b' ' });
    }
    bytes.truncate(len);
    bytes
}

/// `base` with three small insertions, deletions or changes.
pub fn edited(seed: u64, base: &[u8]) -> Vec<u8> {
    let (mut rng, mut bytes) = (Rng::with_seed(seed), base.to_vec());
    for _ in 0..3 {
        let start = rng.usize(..=bytes.len());
        let end = bytes.len().min(start + rng.usize(..20));
        let new: Vec<u8> = (0..rng.usize(1..20)).map(|_| rng.u8(b'A'..=b'Z')).collect();
        bytes.splice(start..end, new);
    }
    bytes
}

const AWKWARD: [&[u8]; 8] =
    [b"", b"", b" two words", b"\xff\xfe", b"\nline", b"\\back", b"-\xc3\xa9\xe6\x97\xa5", b"\x1b[31m\"'*?"];

impl Sandbox {
    /// Makes about 40 entries of every kind below `root`, with awkward names, modes, mtimes and
    /// xattrs, and with files that are empty, equal, alike and unlike. Their owner can read them all.
    pub fn random_tree(&self, root: impl AsRef<Path>, seed: u64) {
        let mut rng = Rng::with_seed(seed);
        self.mkdir(&root);
        let (mut dirs, mut files, mut links) = (vec![root.as_ref().to_owned()], Vec::<PathBuf>::new(), Vec::new());
        for number in 0..rng.usize(30..50) {
            let leaf =
                [format!("{}{number}", rng.alphabetic()).as_bytes(), AWKWARD[rng.usize(..AWKWARD.len())]].concat();
            let path = dirs[rng.usize(..dirs.len())].join(raw(&leaf));
            let (content_seed, len) = (rng.u64(..), rng.usize(..20_000) >> rng.usize(..6));
            // The first ten cover every choice.
            let content = match (if number < 10 { number } else { rng.usize(..10) }, rng.choice(&files)) {
                (0 | 5, _) => {
                    self.mkdir(&path);
                    dirs.push(path);
                    continue;
                }
                (2, _) => {
                    self.symlink(&path, rng.choice(["nowhere", "..", "/", "a/b c"]).unwrap());
                    links.push(path);
                    continue;
                }
                (3, Some(file)) => {
                    self.hard_link(&path, file);
                    continue;
                }
                (4, Some(file)) => self.read(file),
                (6 | 7, Some(file)) => edited(content_seed, &self.read(file)),
                (8, _) if number == 8 || rng.u8(..4) == 0 => Vec::new(),
                (8, _) => noise(content_seed, len),
                _ => text(content_seed, len),
            };
            self.write(&path, content);
            files.push(path);
        }
        for (paths, modes) in [(&files[..], [0o644, 0o755, 0o600, 0o444]), (&dirs[1..], [0o755, 0o700, 0o775, 0o1777])]
        {
            for (number, path) in paths.iter().enumerate() {
                if number % 5 == 0 {
                    self.set_xattr(path, "user.note", &noise(rng.u64(..), rng.usize(..40)));
                }
                self.chmod(path, rng.choice(modes).unwrap());
            }
        }
        for path in files.iter().chain(&links).chain(&dirs) {
            self.set_mtime(path, rng.i64(..).rem_euclid(2_000_000_000), rng.u32(..1_000_000_000));
        }
    }

    /// Makes `root/v1` to `root/vCOUNT`. Each holds `README`, `src/0.txt` to `src/7.txt` and
    /// `bin/tool`, about 220 kB in all, and differs from the one before by small edits to a few.
    pub fn versions(&self, root: impl AsRef<Path>, seed: u64, count: usize) {
        let mut rng = Rng::with_seed(seed);
        let mut files =
            vec![("README".to_owned(), text(rng.u64(..), 3000)), ("bin/tool".to_owned(), noise(rng.u64(..), 60_000))];
        files.extend((0..8).map(|number| (format!("src/{number}.txt"), text(rng.u64(..), 20_000))));
        for version in 1..=count {
            for (number, (name, content)) in files.iter_mut().enumerate() {
                if number < 2 || rng.u8(..4) == 0 {
                    *content = edited(rng.u64(..), content);
                }
                self.write(root.as_ref().join(format!("v{version}/{name}")), content);
            }
        }
    }
}
