//! The throwaway servers that a replay runs against.

use std::path::PathBuf;

use approx_harness::launch::{Program, Server};

pub struct Servers {
    pub binary: PathBuf,
    pub module: PathBuf,
}

impl Servers {
    fn try_start(&self, config: &str) -> Result<Server, String> {
        Program::new(&self.binary).start(&format!("save \"\"\n{config}\n"), 0)
    }

    /// The error is the server's log.
    pub fn try_with_module(&self, arguments: &str) -> Result<Server, String> {
        self.try_start(&format!("loadmodule {:?} {arguments}", self.module))
    }

    pub(super) fn with_module(&self, arguments: &str) -> Server {
        started(self.try_with_module(arguments))
    }

    pub(super) fn native(&self, config: &str) -> Server {
        started(self.try_start(config))
    }
}

fn started(server: Result<Server, String>) -> Server {
    server.unwrap_or_else(|log| panic!("the server did not start:\n{log}"))
}
