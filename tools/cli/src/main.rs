mod access;
mod apply;
mod check;
mod deployment;
mod evict;
mod frameworks;
mod node;
mod report;
mod text;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::ExitCode;

use access::Access;
use anyhow::Result;
use approx_sim::commands::{self, Places, ReplayArgs, Workload};
use clap::{Parser, Subcommand};
use deployment::Deployment;

/// Reports on, checks and configures the approx-evict module on every node of a deployment.
#[derive(Parser)]
#[command(name = "approx-evict", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show the miss-ratio curve, the memory that could be saved, the families and the budgets
    Report {
        #[command(flatten)]
        access: Access,
        /// Also write it as one HTML page
        #[arg(long, value_name = "FILE")]
        html: Option<PathBuf>,
    },
    /// Look for settings that differ and for other dangers, and exit with 1 if there are any
    Check {
        #[command(flatten)]
        access: Access,
        /// The most key names to read on each primary, in looking for queues and sessions
        #[arg(long, value_name = "N", default_value_t = check::SCANNED_KEYS)]
        scan_keys: u64,
    },
    /// Make one change on every node, replicas too, and save it with CONFIG REWRITE
    Apply {
        #[command(flatten)]
        access: Access,
        /// BUDGET SET|DEL ..., PROTECT ADD|DEL pattern, or approx.NAME value
        #[arg(required = true)]
        change: Vec<OsString>,
    },
    /// Find one idle-time cutoff for all primaries, and with --apply evict by it
    Evict {
        #[command(flatten)]
        access: Access,
        /// BYTES n, TARGET n or FRACTION f, then [MATCH pattern] [DB n|ALL] [VOLATILE]
        #[arg(required = true)]
        goal: Vec<OsString>,
        /// Delete the keys. Without it, nothing changes
        #[arg(long)]
        apply: bool,
    },
    /// Run traces through the engine on a simulated cache
    Simulate {
        #[command(flatten)]
        workload: Workload,
        #[command(flatten)]
        places: Places,
    },
    /// Replay traces against throwaway servers, beside their own policies
    Replay {
        #[command(flatten)]
        args: ReplayArgs,
        #[command(flatten)]
        places: Places,
    },
}

fn run(command: Command) -> Result<()> {
    let bytes =
        |words: Vec<OsString>| words.into_iter().map(OsString::into_vec).collect::<Vec<_>>();
    match command {
        Command::Report { access, html } => {
            report::run(&mut Deployment::find(&access)?, html.as_deref())
        }
        Command::Check { access, scan_keys } => {
            check::run(&mut Deployment::find(&access)?, scan_keys)
        }
        Command::Apply { access, change } => apply::run(&access, &bytes(change)),
        Command::Evict { access, goal, apply } => evict::run(&access, &bytes(goal), apply),
        Command::Simulate { workload, places } => commands::simulate(&workload, &places),
        Command::Replay { args, places } => commands::replay(args, &places),
    }
}

fn main() -> ExitCode {
    commands::exit_code(run(Cli::parse().command))
}
