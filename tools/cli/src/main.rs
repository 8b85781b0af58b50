mod access;
mod change;
mod check;
mod command_line;
mod deployment;
mod evict;
mod frameworks;
mod headroom;
mod holdings;
mod keyspace;
mod node;
mod output;
mod report;
mod switch;
mod target;
mod text;
mod unsaved;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use access::Access;
use anyhow::{Context, Result};
use approx_sim::commands;
use change::{Mode, apply};
use clap::CommandFactory;
use command_line::{Cli, Command};
use deployment::Deployment;
use output::Output;
use switch::{disable, enable};

/// The words that follow the server.
fn own_words(access: &mut Access, words: Vec<OsString>) -> Vec<Vec<u8>> {
    access.target.take_word().into_iter().chain(words).map(OsString::into_vec).collect()
}

fn run(command: Command, output: &mut Output) -> Result<()> {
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
        Command::Apply { mut access, change, dry_run, no_save } => {
            let mode = match (dry_run, no_save) {
                (true, _) => Mode::Preview,
                (false, true) => Mode::Change,
                (false, false) => Mode::ChangeAndSave,
            };
            let words = own_words(&mut access, change);
            apply::run(&access, &words, mode, output)
        }
        Command::Evict { mut access, goal, options } => {
            let words = own_words(&mut access, goal);
            evict::run(&access, &words, &options, output)
        }
        Command::Simulate { workload, places } => {
            output.show_results(&commands::simulate(&workload, &places)?)
        }
        Command::Replay { args, places } => output.show_results(&commands::replay(args, &places)?),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "approx-evict", &mut script);
            let script = String::from_utf8(script)?;
            output.set("script", script.as_str());
            output.say(script.trim_end())
        }
        Command::Man { directory } => {
            output.set("folder", directory.to_string_lossy());
            std::fs::create_dir_all(&directory)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), &directory))
                .with_context(|| format!("cannot write to {}", directory.display()))
        }
    }
}

fn main() -> ExitCode {
    let Cli { command, json, .. } = match command_line::parse() {
        Ok(cli) => cli,
        Err(refusal) => {
            let mut output = Output::new(std::env::args_os().any(|word| word == "--json"));
            output.set(
                "error",
                refusal.lines().next().map(|line| line.trim_start_matches("error: ")),
            );
            let _ = output.finish(Ok(()));
            eprint!("{refusal}");
            return ExitCode::from(2);
        }
    };
    let mut output = Output::new(json);
    let outcome = run(command, &mut output);
    commands::exit_code(output.finish(outcome))
}
