//! A throwaway server, in a directory of its own.

use std::ffi::OsString;
use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// How to run a server.
#[derive(Debug, Clone, Default)]
pub struct Program {
    pub binary: PathBuf,
    /// The arguments before the config file's name, and after it.
    pub before: Vec<OsString>,
    pub after: Vec<OsString>,
}

impl Program {
    pub fn new(binary: impl Into<PathBuf>) -> Self {
        Self { binary: binary.into(), ..Self::default() }
    }

    /// The server listens on a unix socket, and on loopback unless `port` is 0. The error is its
    /// log, or why it could not be run.
    pub fn start(&self, config: &str, port: u16) -> Result<Server, String> {
        let no_files = |error| format!("cannot make the server's files: {error}");
        let dir = TempDir::with_prefix("approx-").map_err(no_files)?;
        let socket = dir.path().join("socket");
        let listen =
            format!("bind 127.0.0.1\nport {port}\nunixsocket {socket:?}\ndir {:?}\n", dir.path());
        fs::write(dir.path().join("redis.conf"), listen + config).map_err(no_files)?;
        let mut server = Server { process: None, program: self.clone(), dir, port };
        server.try_restart().map(|()| server)
    }
}

/// Dropping it kills the process and removes its directory.
pub struct Server {
    process: Option<Child>,
    program: Program,
    dir: TempDir,
    pub port: u16,
}

impl Server {
    /// Kills it, and starts it again from its config file and data.
    pub fn try_restart(&mut self) -> Result<(), String> {
        self.kill();
        let spawned = self.spawn();
        self.process =
            Some(spawned.map_err(|error| format!("{}: {error}", self.program.binary.display()))?);
        let started = Instant::now();
        while !self.answers().unwrap_or(false) {
            let runs =
                self.process.as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(None)));
            if !runs || started.elapsed() > START_TIMEOUT {
                return Err(self.log());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn spawn(&self) -> io::Result<Child> {
        let log = fs::File::options().create(true).append(true).open(self.path("log"))?;
        Command::new(&self.program.binary)
            .args(&self.program.before)
            .arg(self.path("redis.conf"))
            .args(&self.program.after)
            .stdin(Stdio::null())
            .stderr(log.try_clone()?)
            .stdout(log)
            .spawn()
    }

    fn answers(&self) -> io::Result<bool> {
        let (mut socket, mut reply) = (UnixStream::connect(self.path("socket"))?, [0; 5]);
        socket.set_read_timeout(Some(START_TIMEOUT))?;
        socket.write_all(b"PING\r\n")?;
        socket.read_exact(&mut reply)?;
        Ok(&reply == b"+PONG")
    }

    /// As `kill -9` does.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// Panics if it has been killed.
    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("a running server").id()
    }

    /// A file in its directory, such as `socket`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("log")).unwrap_or_default()).into_owned()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
