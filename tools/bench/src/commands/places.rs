//! Where the server, the module and the results are: in a checkout, or anywhere else.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use approx_harness::{Launch, project_root, use_module};

const SERVERS: [&str; 2] = ["redis-server", "valkey-server"];
/// From the directory above the program's: in the tarball or under `make install`, and in the package.
const MODULES: [&str; 2] = ["lib/libapprox_evict.so", "lib/redis/modules/approx_evict.so"];

#[derive(clap::Args)]
pub struct Places {
    /// The redis-server or valkey-server to start [default: the one on PATH]
    #[arg(long, global = true)]
    server: Option<PathBuf>,
    /// The module for it to load [default: the one installed with this program]
    #[arg(long, global = true, env = "APPROX_MODULE")]
    module: Option<PathBuf>,
    /// Where to write the results [default: approx-results, or in a checkout target/bench]
    #[arg(long, global = true)]
    out: Option<PathBuf>,
}

fn is_in_checkout(path: std::io::Result<PathBuf>) -> bool {
    path.is_ok_and(|path| path.starts_with(project_root()))
        && project_root().join("cdylib").is_dir()
}

fn installed_module() -> Option<PathBuf> {
    let program = std::env::current_exe().ok();
    let own = program.as_deref().and_then(|program| program.ancestors().nth(2));
    let prefixes = own.into_iter().chain(["/usr", "/usr/local"].map(Path::new));
    prefixes
        .flat_map(|prefix| MODULES.map(|module| prefix.join(module)))
        .find(|path| path.is_file())
}

impl Places {
    /// The directory, made if need be.
    pub fn out(&self) -> Result<PathBuf> {
        let usual = match is_in_checkout(std::env::current_dir()) {
            true => project_root().join("target/bench"),
            false => "approx-results".into(),
        };
        let out = self.out.clone().unwrap_or(usual);
        std::fs::create_dir_all(&out)
            .with_context(|| format!("cannot make {}; name another with --out", out.display()))?;
        Ok(out)
    }

    /// A server that has been seen to start with the module.
    pub fn server(&self) -> Result<PathBuf> {
        let built_here = is_in_checkout(std::env::current_exe());
        match self.module.clone().or_else(|| installed_module().filter(|_| !built_here)) {
            Some(module) => use_module(
                module
                    .canonicalize()
                    .with_context(|| format!("no module at {}", module.display()))?,
            ),
            None if built_here => {}
            None => bail!("the module is not installed; name its file with --module"),
        }
        let set_up = built_here.then(|| project_root().join("target/servers/redis-7/server"));
        let path = std::env::var_os("PATH").unwrap_or_default();
        let on_path =
            std::env::split_paths(&path).flat_map(|folder| SERVERS.map(|name| folder.join(name)));
        let found = self
            .server
            .clone()
            .or_else(|| set_up.into_iter().chain(on_path).find(|path| path.is_file()));
        let binary =
            found.context("no redis-server or valkey-server is on PATH; name one with --server")?;
        if let Err(log) = Launch::bare(&binary).module("").try_start() {
            bail!("the server does not start with the module:\n{log}");
        }
        Ok(binary)
    }
}
