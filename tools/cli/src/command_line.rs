//! The commands and their options. The help, the man pages and the completions all come from here.

use std::ffi::OsString;
use std::path::PathBuf;

use approx_sim::commands::{Places, ReplayArgs, Workload};
use clap::{ArgAction, Parser, Subcommand};

use crate::commands::change::apply;
use crate::commands::switch::choices::Choices;
use crate::commands::{check, evict, report};
use crate::connection::access::Access;

const EXAMPLES: &str = "Examples:
  approx-evict report cache.example:6379
  approx-evict evict -h cache.example -p 6379 --tls BYTES 2gb MATCH 'page:*'
  approx-evict evict /run/redis/redis.sock IDLE 30d --protect 'cart:*' --backup undo.resp --apply
  approx-evict restore /run/redis/redis.sock undo.resp --apply

The exit status is 0 on success, 1 on a failure or if check finds a problem, and 2 for a wrong command line.";

/// Shows what fills a Redis or Valkey deployment, frees its oldest keys, and manages the approx-evict module.
///
/// report, evict and restore work on any server. The other commands that take a server need the module on it.
#[derive(Parser)]
#[command(name = "approx-evict", version, disable_help_flag = true, after_long_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Print one JSON object instead of text
    #[arg(long, global = true)]
    pub json: bool,
    /// Print help
    #[arg(long, global = true, action = ArgAction::Help)]
    help: Option<bool>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Show what the keys hold, and with the module whether to switch it on. It only reads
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
        choices: Choices,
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
        /// BUDGET SET|DEL ..., PROTECT ADD|DEL pattern ..., or approx.NAME, maxmemory or maxmemory-policy with a value
        change: Vec<OsString>,
        /// Only show the steps and the present values
        #[arg(long, visible_alias = "preview")]
        dry_run: bool,
        /// Change the running servers, and print the lines for their config files
        #[arg(long)]
        no_save: bool,
    },
    /// List the longest idle keys of all primaries, and with --apply delete them
    Evict {
        #[command(flatten)]
        access: Access,
        /// BYTES n, TARGET n, FRACTION f, KEYS n, IDLE time or MEMORY 90%|n, then [MATCH pattern]... [EXCEPT pattern]... [DB n|ALL] [VOLATILE]
        goal: Vec<OsString>,
        #[command(flatten)]
        options: evict::Options,
    },
    /// List the keys of a backup that are missing, and with --apply bring them back
    Restore {
        #[command(flatten)]
        access: Access,
        /// From evict --backup
        file: Option<OsString>,
        /// Write the keys. Without it, nothing changes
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
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages to a directory
    Man { directory: PathBuf },
}

/// As in redis-cli, `-h` takes a host. It asks for help only where it cannot be part of a connection,
/// so a health check with a wrong command line never passes.
fn with_help_spelled_out(mut words: Vec<OsString>) -> Vec<OsString> {
    let has_no_server = words.get(1).is_some_and(|word| word == "simulate" || word == "replay");
    let is_alone = |at: usize, all: &[OsString]| {
        at + 1 == all.len() && (at == 1 || at == 2 && !all[1].as_encoded_bytes().starts_with(b"-"))
    };
    let asks =
        (1..words.len()).find(|&at| words[at] == "-h" && (has_no_server || is_alone(at, &words)));
    asks.into_iter().for_each(|at| words[at] = "--help".into());
    words
}

/// A refusal is text to print. It can quote an argument, so one that may hold a password is hidden.
pub fn parse() -> Result<Cli, String> {
    let words = with_help_spelled_out(std::env::args_os().collect());
    let error = match Cli::try_parse_from(&words) {
        Ok(cli) => return Ok(cli),
        Err(help) if !help.use_stderr() => help.exit(),
        Err(error) => error,
    };
    let urls = words
        .iter()
        .filter_map(|word| word.to_str())
        .filter(|word| word.contains("://") || word.contains('@'));
    Err(urls.fold(error.to_string(), |text, url| text.replace(url, "<URL>")))
}
