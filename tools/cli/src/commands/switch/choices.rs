//! What the operator can decide for `enable`, and for the report that advises it.

use std::ffi::OsString;

use crate::output::text::shell_word;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Scope {
    /// Only keys with a TTL
    Volatile,
    /// Any key that is not protected
    All,
}

#[derive(clap::Args)]
pub struct Choices {
    /// Which keys the module may evict [default: those that the server's policy does]
    #[arg(long, value_name = "KEYS")]
    pub evict: Option<Scope>,
    /// A pattern of keys to protect as well; it can be repeated
    #[arg(long, value_name = "PATTERN", allow_hyphen_values = true)]
    pub protect: Vec<OsString>,
    /// Do not look for the queues and sessions of well-known frameworks, or protect them
    #[arg(long)]
    pub no_auto_protect: bool,
}

impl Choices {
    /// The same again on a command line, with a space before each.
    pub fn arguments(&self) -> String {
        let scope = self.evict.map(|scope| match scope {
            Scope::Volatile => " --evict volatile".to_string(),
            Scope::All => " --evict all".into(),
        });
        let patterns = self
            .protect
            .iter()
            .map(|own| format!(" --protect {}", shell_word(&own.to_string_lossy())));
        let no_search = self.no_auto_protect.then(|| " --no-auto-protect".into());
        scope.into_iter().chain(patterns).chain(no_search).collect()
    }
}
