//! `repack`

use std::path::PathBuf;

use deltapack::{Error, ErrorKind, Result};

use super::writing;
use crate::args::{self, Listed, PackingArgs, StoreArgs};
use crate::report::{Reporter, with_hint};

#[derive(clap::Args)]
#[command(after_help = "With its --base, an update pack becomes a pack that stands alone.

Examples:
  deltapack repack nightly.dpk --best
  deltapack repack v1-to-v2.dpk --base v1 -o v2.dpk")]
pub struct Args {
    /// A pack, its URL, or - for standard input
    pack: PathBuf,

    /// Write the new pack here and keep the old one; - is standard output
    #[arg(short, long, value_name = "PACK")]
    output: Option<PathBuf>,

    #[command(flatten)]
    opening: StoreArgs,

    #[command(flatten)]
    packing: PackingArgs,
}

impl Args {
    pub fn run(self, reporter: &Reporter) -> Result<()> {
        if self.output.is_none() {
            writing::require_file(&self.pack).map_err(|error| with_hint(&error, "name the new pack with -o"))?;
        }
        let path = self.output.as_ref().unwrap_or(&self.pack);
        let output = writing::start(path)?;
        let store = args::open(
            &writing::input_options(self.opening.options(reporter)?, path, self.packing.tuning.cache_len()),
            &self.pack,
        )?;
        if self.output.is_none() && store.as_pack().is_none() {
            let message = "not a pack, so it is not replaced; name the new pack with -o";
            return Err(Error::new(ErrorKind::NotAPack, message).with_path(&self.pack));
        }
        let options = self.packing.options(&[Listed::whole(&*store, &self.pack)], Some(path), reporter)?;
        writing::summarise(path, &deltapack::pack_to(&*store, output, &options)?, reporter);
        Ok(())
    }
}
