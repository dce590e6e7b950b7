//! `index`

use std::path::PathBuf;

use deltapack::{Error, ErrorKind, Result};

use crate::args::{self, NetworkArgs};
use crate::output;
use crate::report::Reporter;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  deltapack index https://example.com/releases.dpk -o releases.idx
  deltapack get https://example.com/releases.dpk 5.2/README.rst --index releases.idx")]
pub struct Args {
    /// A pack, its URL, or - for standard input
    pack: PathBuf,

    /// Where the index goes, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,

    #[command(flatten)]
    network: NetworkArgs,
}

impl Args {
    pub fn run(self, reporter: &Reporter) -> Result<()> {
        output::require_apart(&self.pack, &self.output)?;
        let store = args::open(&self.network.options(reporter)?, &self.pack)?;
        let no_pack = || Error::new(ErrorKind::NotAPack, format!("{}: only a pack has an index", store.label()));
        let pack = store.as_pack().ok_or_else(no_pack)?;
        output::write_binary(&self.output, "an index", |out| pack.save_index(out))?;
        if let Err(error) = pack.check_length() {
            reporter.warn(format_args!("{error}; its index is whole"));
        }
        Ok(())
    }
}
