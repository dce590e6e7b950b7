//! The `deltapack` command: it parses arguments, calls the library and prints.

mod args;
mod commands;
mod output;
mod process;
mod report;
mod suggest;

use std::process::ExitCode;

use clap::Parser;

use crate::commands::Cli;
use crate::report::Reporter;

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(usage) => return report::usage(&usage).into(),
    };
    let reporter = Reporter::new(cli.quiet);
    let outcome = cli.command.run(&reporter);
    reporter.finish(outcome).into()
}
