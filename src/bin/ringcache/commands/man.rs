use std::path::PathBuf;

use anyhow::Context;
use clap::{CommandFactory, ValueHint};
use clap_mangen::Man;

use super::{DONE, Outcome};
use crate::{Cli, output};

/// Print the manual page, or write one for each command
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache man | man -l -
  ringcache man ~/.local/share/man/man1")]
pub struct Args {
    /// Write ringcache.1, ringcache-put.1 and the rest into this directory
    #[arg(value_hint = ValueHint::DirPath)]
    directory: Option<PathBuf>,
}

pub fn run(Args { directory }: Args) -> Outcome {
    match directory {
        Some(directory) => std::fs::create_dir_all(&directory)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &directory))
            .with_context(|| format!("{}: cannot write the pages", directory.display()))?,
        None => output::print(|output| Ok(Man::new(Cli::command()).render(output)?))?,
    }
    DONE
}
