//! Where the server, the module and the results are: in a checkout, or anywhere else.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};

use crate::replay::Servers;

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

/// The checkout of this project that holds the path, if one does.
fn checkout_of(path: std::io::Result<PathBuf>) -> Option<PathBuf> {
    let is_checkout = |folder: &&Path| {
        folder.join("cdylib").is_dir() && folder.join("include/approx_evict.h").is_file()
    };
    path.ok()?.ancestors().find(is_checkout).map(Path::to_path_buf)
}

fn build_module(checkout: &Path) -> Result<PathBuf> {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.args(["build", "--quiet", "--release", "--target-dir", "target"]).current_dir(checkout);
    if !cargo.status().is_ok_and(|status| status.success()) {
        bail!("the module does not build; name its file with --module");
    }
    Ok(checkout.join("target/release/libapprox_evict.so"))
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
        let usual = checkout_of(std::env::current_dir())
            .map_or("approx-results".into(), |checkout| checkout.join("target/bench"));
        let out = self.out.clone().unwrap_or(usual);
        std::fs::create_dir_all(&out)
            .with_context(|| format!("cannot make {}; name another with --out", out.display()))?;
        Ok(out)
    }

    /// A server that has been seen to start with the module.
    pub fn servers(&self) -> Result<Servers> {
        let checkout = checkout_of(std::env::current_exe());
        let module = match (&self.module, &checkout) {
            (Some(module), _) => module
                .canonicalize()
                .with_context(|| format!("no module at {}", module.display()))?,
            (None, Some(checkout)) => build_module(checkout)?,
            (None, None) => installed_module()
                .context("the module is not installed; name its file with --module")?,
        };
        let set_up = checkout.map(|checkout| checkout.join("target/servers/oldest/server"));
        let path = std::env::var_os("PATH").unwrap_or_default();
        let on_path =
            std::env::split_paths(&path).flat_map(|folder| SERVERS.map(|name| folder.join(name)));
        let found = self
            .server
            .clone()
            .or_else(|| set_up.into_iter().chain(on_path).find(|path| path.is_file()));
        let binary =
            found.context("no redis-server or valkey-server is on PATH; name one with --server")?;
        let servers = Servers { binary, module };
        if let Err(log) = servers.try_with_module("") {
            bail!("the server does not start with the module:\n{log}");
        }
        Ok(servers)
    }
}
