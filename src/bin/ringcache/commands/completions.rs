use std::io::Write;

use clap::CommandFactory;
use clap_complete::Shell;

use super::{DONE, Outcome};
use crate::{Cli, output};

/// Print a completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache completions bash > ~/.local/share/bash-completion/completions/ringcache
  ringcache completions fish > ~/.config/fish/completions/ringcache.fish")]
pub struct Args {
    /// The shell
    shell: Shell,
}

pub fn run(Args { shell }: Args) -> Outcome {
    // The generator panics if a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "ringcache", &mut script);
    output::print(|output| Ok(output.write_all(&script)?))?;
    DONE
}
