//! The `ringside` command.

mod admin;
mod check;
mod credential;
mod demo;
mod directory;
mod expire;
mod get;
mod import_argus;
mod kube_label;
mod locate;
mod node;
mod process;
mod purge;
mod samples;
mod seed;
mod serve;
mod sign;
mod status;
mod table;
mod warm;
mod watch;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{CommandFactory, Parser};

use crate::{ConfigError, StartError};

/// A clustered cache for video, images and map tiles.
#[derive(Parser)]
#[command(
    name = "ringside",
    version,
    after_help = "Exit codes: 0 done, 1 failed, 2 wrong arguments or config, 3 done only in part.\n\nExample:\n  ringside demo"
)]
enum Command {
    Demo(demo::Demo),
    Serve(serve::Serve),
    Check(check::Check),
    Status(status::Status),
    Locate(locate::Locate),
    Purge(purge::Purge),
    Warm(warm::Warm),
    Sign(sign::Sign),
    Seed(seed::Seed),
    Expire(expire::Expire),
    Node(node::Node),
    Get(get::Get),
    ImportArgus(import_argus::ImportArgus),
    Credential(credential::Credential),
    Directory(directory::Directory),
    KubeLabel(kube_label::KubeLabel),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  ringside completions bash > /etc/bash_completion.d/ringside")]
    Completions {
        shell: clap_complete::Shell,
    },
}

/// Why a command ends unsuccessfully, and so with which code.
#[derive(Debug, thiserror::Error)]
enum Exit {
    #[error("{0}")]
    Failed(String),
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Partial(String),
}

impl From<io::Error> for Exit {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<ConfigError> for Exit {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<StartError> for Exit {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Config(error) => error.into(),
            StartError::System(error) => error.into(),
        }
    }
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    let Err(exit) = actix_rt::System::new().block_on(run(command)) else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "ringside: {exit}");
    ExitCode::from(match exit {
        Exit::Failed(_) => 1,
        Exit::Usage(_) => 2,
        Exit::Partial(_) => 3,
    })
}

async fn run(command: Command) -> Result<(), Exit> {
    match command {
        Command::Demo(command) => command.run().await,
        Command::Serve(command) => command.run().await,
        Command::Check(command) => command.run(),
        Command::Status(command) => command.run().await,
        Command::Locate(command) => command.run().await,
        Command::Purge(command) => command.run().await,
        Command::Warm(command) => command.run().await,
        Command::Sign(command) => command.run(),
        Command::Node(command) => command.run().await,
        Command::Seed(command) => command.run().await,
        Command::Expire(command) => command.run().await,
        Command::Get(command) => command.run().await,
        Command::ImportArgus(command) => command.run().await,
        Command::Credential(command) => command.run(),
        Command::Directory(command) => command.run().await,
        Command::KubeLabel(command) => command.run().await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "ringside", &mut script);
            print(String::from_utf8_lossy(&script))
        }
    }
}

/// Unlike `print!`, takes a closed pipe calmly.
fn print(text: impl std::fmt::Display) -> Result<(), Exit> {
    match write!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Tells the operator something that is not the command's result.
fn remark(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Reads a text file that an argument names; `-` is standard input.
fn read_text(file: &std::path::Path) -> Result<String, Exit> {
    let text = if file.as_os_str() == "-" {
        let mut bytes = Vec::new();
        io::Read::read_to_end(&mut io::stdin(), &mut bytes).and_then(|_| crate::text::decode(&bytes))
    } else {
        crate::text::read(file)
    };
    text.map_err(|error| Exit::Usage(format!("{}: {error}", file.display())))
}

/// SIGINT and SIGTERM, which stop killing the process from the moment that this is made.
struct StopSignals([tokio::signal::unix::Signal; 2]);

impl StopSignals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}
