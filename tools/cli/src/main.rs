mod access;
mod change;
mod check;
mod deployment;
mod evict;
mod frameworks;
mod headroom;
mod holdings;
mod node;
mod output;
mod report;
mod switch;
mod text;
mod unsaved;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use access::Access;
use anyhow::Result;
use approx_sim::commands::{self, Places, ReplayArgs, Workload};
use change::{Mode, apply};
use clap::{Parser, Subcommand};
use deployment::Deployment;
use output::Output;
use switch::{disable, enable};

/// Reports on, checks and configures the approx-evict module on every node of a deployment.
#[derive(Parser)]
#[command(name = "approx-evict", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON object instead of text
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Say whether to switch on, with the curve, the families and the budgets
    Report {
        #[command(flatten)]
        access: Access,
        #[command(flatten)]
        options: report::Options,
    },
    /// Show the plan for letting the module evict, and with --apply carry it out on every node
    Enable {
        #[command(flatten)]
        access: Access,
        #[command(flatten)]
        choices: enable::Choices,
        /// Make the change. Without it, nothing changes
        #[arg(long)]
        apply: bool,
    },
    /// Show the plan for giving eviction back to the server, and with --apply carry it out
    Disable {
        #[command(flatten)]
        access: Access,
        /// The maxmemory-policy to set [default: the one from before enable, or a safe one]
        #[arg(long, value_parser = apply::server_policy)]
        policy: Option<String>,
        /// Make the change. Without it, nothing changes
        #[arg(long)]
        apply: bool,
    },
    /// Look for settings that differ and for other dangers, and exit with 1 if there are any
    Check {
        #[command(flatten)]
        access: Access,
        /// The most key names to read on each primary, in looking for queues and sessions
        #[arg(long, value_name = "N", default_value_t = check::SCANNED_KEYS)]
        scan_keys: u64,
    },
    /// Make one change on every node, replicas too, and save it where that is safe
    Apply {
        #[command(flatten)]
        access: Access,
        /// BUDGET SET|DEL ..., PROTECT ADD|DEL pattern, or approx.NAME, maxmemory or maxmemory-policy with a value
        #[arg(required = true)]
        change: Vec<OsString>,
        /// Only show the steps
        #[arg(long)]
        dry_run: bool,
        /// Change the running servers, and print the lines for their config files
        #[arg(long)]
        no_save: bool,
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

fn run(command: Command, output: &mut Output) -> Result<()> {
    let bytes =
        |words: Vec<OsString>| words.into_iter().map(OsString::into_vec).collect::<Vec<_>>();
    match command {
        Command::Report { access, options } => {
            report::run(&mut Deployment::find(&access)?, &options, output)
        }
        Command::Enable { access, choices, apply } => {
            enable::run(&mut Deployment::find(&access)?, &choices, apply, output)
        }
        Command::Disable { access, policy, apply } => {
            disable::run(&mut Deployment::find(&access)?, policy, apply, output)
        }
        Command::Check { access, scan_keys } => {
            check::run(&mut Deployment::find(&access)?, scan_keys, output)
        }
        Command::Apply { access, change, dry_run, no_save } => {
            let mode = match (dry_run, no_save) {
                (true, _) => Mode::Preview,
                (false, true) => Mode::Change,
                (false, false) => Mode::ChangeAndSave,
            };
            apply::run(&access, &bytes(change), mode, output)
        }
        Command::Evict { access, goal, apply } => evict::run(&access, &bytes(goal), apply, output),
        Command::Simulate { workload, places } => {
            output.show_results(&commands::simulate(&workload, &places)?)
        }
        Command::Replay { args, places } => output.show_results(&commands::replay(args, &places)?),
    }
}

/// An error in the command line can quote an argument, and a misplaced URL can hold a password.
fn refuse(error: &clap::Error) -> ExitCode {
    let arguments = std::env::args_os().filter_map(|argument| argument.into_string().ok());
    let urls = arguments.filter(|argument| argument.contains("://"));
    eprint!("{}", urls.fold(error.to_string(), |text, url| text.replace(&url, "<URL>")));
    ExitCode::from(2)
}

fn main() -> ExitCode {
    let Cli { command, json } = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) if error.use_stderr() => return refuse(&error),
        Err(help) => help.exit(),
    };
    let mut output = Output::new(json);
    let outcome = run(command, &mut output);
    commands::exit_code(output.finish(outcome))
}
