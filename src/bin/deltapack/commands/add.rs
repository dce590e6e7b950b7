//! `add`

use std::path::{Path, PathBuf};

use deltapack::{Directory, Error, ErrorKind, Name, PackEdit, PackOptions, Result, Store};

use super::writing;
use crate::args::{self, PackingArgs, StoreArgs, values};
use crate::report::{Reporter, invalid, with_hint};
use crate::suggest::near_name;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  deltapack add nightly.dpk build --as 2026-01-31
  deltapack add nightly.dpk notes.txt --as 2026-01-31/notes.txt --overwrite
  git archive v2 | deltapack add releases.dpk - --as v2")]
pub struct Args {
    /// The pack or SQLite Archive to change; a pack is made if there is none
    pack: PathBuf,

    /// A directory, tar, pack, SQLite Archive or URL, - for standard input, or any other file
    store: PathBuf,

    /// The name that it gets in the pack; . is the root
    #[arg(long = "as", value_name = "PATH", value_parser = values::name())]
    name: Name,

    /// Add only this part of the store
    #[arg(long, value_name = "PATH", value_parser = values::name())]
    from: Option<Name>,

    /// Add STORE as one file, even if it is a tar, a pack or an SQLite Archive
    #[arg(long, conflicts_with = "from")]
    file: bool,

    /// Replace all that is under that name
    #[arg(long)]
    overwrite: bool,

    #[command(flatten)]
    opening: StoreArgs,

    #[command(flatten)]
    packing: PackingArgs,
}

/// What is added: `from` in `store`, as `to`.
struct Addition {
    store: Box<dyn Store>,
    from: Name,
    to: Name,
    options: PackOptions,
}

impl Args {
    pub fn run(self, reporter: &Reporter) -> Result<()> {
        writing::require_file(&self.pack)?;
        crate::process::prepare_to_write();
        self.add(reporter).map_err(|error| match error.kind() {
            ErrorKind::Exists if error.name().is_some() => with_hint(&error, "see --overwrite"),
            _ => error,
        })
    }

    fn add(&self, reporter: &Reporter) -> Result<()> {
        #[cfg(feature = "sqlar")]
        if let Some(archive) = writing::open_if_sqlar(&self.pack)? {
            return self.add_to_sqlar(&archive, reporter);
        }
        let addition;
        let mut edit = PackEdit::open_or_create(&self.pack)?;
        addition = self.addition(reporter)?;
        edit.add(&*addition.store, &addition.from, &addition.to, self.overwrite)?;
        writing::summarise(&self.pack, &edit.commit(&addition.options)?, reporter);
        Ok(())
    }

    #[cfg(feature = "sqlar")]
    fn add_to_sqlar(&self, archive: &dyn deltapack::MutableStore, reporter: &Reporter) -> Result<()> {
        use crate::output::{self, human};

        // Its reader and its writer would wait for each other.
        if output::is_same_file(&self.pack, &self.store) {
            return Err(invalid("an SQLite Archive cannot be added to itself").with_path(&self.pack));
        }
        let Addition { store, from, to, options } = self.addition(reporter)?;
        let mut change = archive.begin()?;
        let report = deltapack::copy(&*store, &from, &mut *change, &to, self.overwrite, Some(&self.pack), &options)?;
        change.commit()?;
        let (files, size) = (human::count(report.files, "file"), human::size(report.file_bytes));
        reporter.summary(format_args!("{}: added {files} ({size})", writing::label(&self.pack)));
        Ok(())
    }

    fn addition(&self, reporter: &Reporter) -> Result<Addition> {
        let opening =
            writing::input_options(self.opening.options(reporter)?, &self.pack, self.packing.tuning.cache_len());
        let is_plain =
            |error: &Error| error.kind() == ErrorKind::NotAPack && self.store.is_file() && self.from.is_none();
        let (store, from, to) = match (!self.file).then(|| args::open(&opening, &self.store)) {
            Some(Ok(store)) => (store, self.from.clone().unwrap_or_default(), self.name.clone()),
            Some(Err(error)) if !is_plain(&error) => return Err(error),
            _ => {
                let (store, from) = open_plain_file(&self.store)?;
                (store, from, if self.name.is_root() { last_part(&self.store)? } else { self.name.clone() })
            }
        };
        store.entry(&from).map_err(|error| near_name(error, &*store, &self.store))?;
        let options = self.packing.options(&[(&*store, &self.store)], reporter)?;
        Ok(Addition { store, from, to, options })
    }
}

/// A file as one name in the store that its directory is. A symlink is followed, as for any store.
fn open_plain_file(path: &Path) -> Result<(Box<dyn Store>, Name)> {
    let real = path.canonicalize().map_err(|cause| Error::from(cause).with_path(path))?;
    match real.parent().filter(|_| real.is_file()) {
        Some(dir) => Ok((Box::new(Directory::open(dir)?), last_part(&real)?)),
        None => Err(invalid("--file takes a regular file").with_path(path)),
    }
}

fn last_part(path: &Path) -> Result<Name> {
    Name::new(path.file_name().unwrap_or_default().as_encoded_bytes())
}
