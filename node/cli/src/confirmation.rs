//! Asks the user before a command destroys data.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use anyhow::Result;

use super::exit::Exit;
use super::terminal::printable;

/// The flag of every command that destroys data.
#[derive(clap::Args)]
pub struct Confirmation {
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl Confirmation {
    pub fn is_given(&self) -> bool {
        self.yes
    }

    /// Fails unless the user agrees to `deed`, such as "drop the space shop".
    pub fn ask(&self, action: impl Display) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            return Err(Exit::Usage.because(format!("this would {action}: pass --yes to confirm")));
        }
        write!(io::stderr(), "This will {}. Go on? [y/N] ", printable(&action.to_string()))?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(Exit::Failed.because("nothing was changed")),
        }
    }
}
