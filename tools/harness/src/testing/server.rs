use std::net::TcpListener;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::launch::Program;
use crate::{Client, Flavor};

pub fn project_root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("the crate is two levels down")
}

static MODULE: OnceLock<PathBuf> = OnceLock::new();

/// Names the module for every server, unless one has been started.
pub fn use_module(path: PathBuf) {
    MODULE.get_or_init(|| path);
}

/// `APPROX_MODULE`, or else the release build, brought up to date.
pub fn module_path() -> &'static Path {
    MODULE.get_or_init(|| {
        if let Some(path) = std::env::var_os("APPROX_MODULE") {
            return path.into();
        }
        let target = project_root().join("target");
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .args(["build", "--quiet", "--release", "--target-dir"])
            .arg(&target)
            .current_dir(project_root());
        assert!(cargo.status().is_ok_and(|status| status.success()), "the module does not build");
        target.join("release/libapprox_evict.so")
    })
}

/// How to start a server. It listens on a unix socket, and on loopback only if asked to.
#[derive(Debug, Clone)]
pub struct Launch {
    program: Program,
    config: String,
    tcp: bool,
}

impl Launch {
    pub fn bare(binary: impl Into<PathBuf>) -> Self {
        let config = "save \"\"\nenable-debug-command yes\nenable-module-command yes\nrepl-diskless-sync-delay 0\n";
        // Under `everysec` a slow disk holds writes back, and a kill would then lose them.
        Self {
            program: Program::new(binary),
            config: format!("{config}appendfsync no\n"),
            tcp: false,
        }
    }

    pub fn sentinel(binary: impl Into<PathBuf>) -> Self {
        let program = Program { after: vec!["--sentinel".into()], ..Program::new(binary) };
        Self { program, config: String::new(), tcp: true }
    }

    /// With the module.
    pub fn new(flavor: Flavor) -> Self {
        Self::bare(flavor.binary()).module("")
    }

    /// For a server that is too old for the usual lines.
    pub fn without_defaults(self) -> Self {
        Self { config: "save \"\"\n".into(), ..self }
    }

    pub fn module(self, arguments: &str) -> Self {
        self.config(&format!("loadmodule {:?} {arguments}", module_path()))
    }

    /// Lines of redis.conf.
    pub fn config(mut self, lines: &str) -> Self {
        self.config += &format!("{lines}\n");
        self
    }

    /// For the command line, after the config file.
    pub fn arguments(mut self, words: &[&str]) -> Self {
        self.program.after.extend(words.iter().map(Into::into));
        self
    }

    /// The server reads its lines from standard input, and its arguments from the file
    /// `redis.conf.arguments` if there is one.
    pub fn without_config_file(self) -> Self {
        let script = r#"eval "exec '$0' - $(cat "$1.arguments" 2>/dev/null | tr '\n' ' ')" < "$1""#;
        let before = vec!["-c".into(), script.into(), self.program.binary.into()];
        Self { program: Program { before, ..Program::new("sh") }, ..self }
    }

    pub fn tcp(self) -> Self {
        Self { tcp: true, ..self }
    }

    pub fn start(&self) -> Server {
        self.try_start().unwrap_or_else(|log| panic!("the server did not start:\n{log}"))
    }

    /// The error is the server's log.
    pub fn try_start(&self) -> Result<Server, String> {
        self.program.start(&self.config, if self.tcp { free_port() } else { 0 }).map(Server)
    }
}

/// Below the range that the system hands out, with room for a cluster bus 10,000 above.
pub fn free_port() -> u16 {
    static TURN: AtomicU32 = AtomicU32::new(0);
    let candidates = std::iter::repeat_with(|| {
        11_000
            + (std::process::id()
                .wrapping_mul(97)
                .wrapping_add(TURN.fetch_add(1, Ordering::Relaxed))
                % 10_000) as u16
    });
    let is_free = |port: u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
    candidates
        .take(10_000)
        .find(|&port| is_free(port) && is_free(port + 10_000))
        .expect("a free port")
}

/// A server that shows its log if the test fails.
pub struct Server(crate::launch::Server);

impl Deref for Server {
    type Target = crate::launch::Server;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl Server {
    /// Kills it, and starts it again from its config file and data.
    pub fn restart(&mut self) {
        self.try_restart().unwrap_or_else(|log| panic!("the server did not restart:\n{log}"));
    }

    /// Sends a signal such as `STOP` or `CONT`.
    pub fn signal(&self, name: &str) {
        let sent =
            Command::new("sh").arg("-c").arg(format!("kill -{name} {}", self.pid())).status();
        assert!(sent.is_ok_and(|status| status.success()));
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.path("socket")).expect("the server accepts a connection")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let from = log.find("BUG REPORT START").unwrap_or(0);
            log[from..].lines().take(60).for_each(|line| eprintln!("server: {line}"));
        }
    }
}
