//! Which servers a run tests, and what each of them really is.
//!
//! A run has up to three servers, one of each [`Flavor`]. `APPROX_SERVERS` lists them: each is a
//! folder of `target/servers`, such as `redis-7.4`, or the path of a binary. Where servers differ,
//! a test asks for the version, since a flavor's name does not tell it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::{list_skipped, project_root};

const USUAL_SERVERS: [&str; 3] = ["oldest", "redis-8.8", "valkey-9.1"];
/// The release of Redis from which Valkey was forked.
const FORK: (u32, u32) = (7, 2);

static CHOSEN: LazyLock<Vec<Release>> = LazyLock::new(choose);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavor {
    /// Any Redis 7, or the system's server whatever its version.
    Redis7,
    Redis8,
    Valkey9,
}

impl Flavor {
    /// The flavors of which this run has a server.
    pub fn under_test() -> Vec<Self> {
        CHOSEN.iter().map(|release| release.flavor).collect()
    }

    pub fn is_under_test(self) -> bool {
        Self::under_test().contains(&self)
    }

    /// If the run has no server of this flavor, its first server stands in.
    fn release(self) -> &'static Release {
        CHOSEN.iter().find(|release| release.flavor == self).unwrap_or(&CHOSEN[0])
    }

    pub fn binary(self) -> PathBuf {
        self.release().binary.clone()
    }

    /// The redis-cli that came with the server, or else the one on the PATH.
    pub fn cli(self) -> PathBuf {
        let server = self.binary().canonicalize().expect("the server exists");
        let beside = server.with_file_name("redis-cli");
        if beside.exists() { beside } else { "redis-cli".into() }
    }

    pub fn is_valkey(self) -> bool {
        self.release().is_valkey
    }

    /// Whether it has what this release of Redis brought. Valkey has what came up to 7.2.
    pub fn has_redis(self, major: u32, minor: u32) -> bool {
        let version = if self.is_valkey() { FORK } else { self.release().version };
        version >= (major, minor)
    }

    pub fn has_valkey(self, major: u32, minor: u32) -> bool {
        self.is_valkey() && self.release().version >= (major, minor)
    }
}

struct Release {
    flavor: Flavor,
    binary: PathBuf,
    is_valkey: bool,
    version: (u32, u32),
}

impl Release {
    fn named(name: &str) -> Self {
        let binary = if name.contains('/') { name.into() } else { path_of(name) };
        let banner = banner_of(&binary);
        let version = version_in(&banner).unwrap_or_else(|| panic!("no version in {banner:?}"));
        let is_valkey = banner.starts_with("Valkey");
        let flavor = match name {
            "oldest" | "system" => Flavor::Redis7,
            _ if is_valkey => Flavor::Valkey9,
            _ if version < (8, 0) => Flavor::Redis7,
            _ => Flavor::Redis8,
        };
        Self { flavor, binary, is_valkey, version }
    }
}

fn path_of(name: &str) -> PathBuf {
    project_root().join("target/servers").join(name).join("server")
}

fn banner_of(binary: &Path) -> String {
    match Command::new(binary).arg("--version").output() {
        Ok(output) => String::from_utf8_lossy(&output.stdout).into_owned(),
        Err(error) => panic!("{}: {error}; scripts/setup.sh installs servers", binary.display()),
    }
}

/// From a line such as `Redis server v=7.2.11 sha=...`.
fn version_in(banner: &str) -> Option<(u32, u32)> {
    let mut numbers = banner.split_once(" v=")?.1.split('.');
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

/// A server of `target/servers`. If it is not there, the run lists its tests as skipped.
pub fn installed_server(name: &str) -> Option<PathBuf> {
    let path = path_of(name);
    if !path.exists() {
        list_skipped(&format!(
            "the tests on {name}: `make test` installs it if micromamba, mamba or conda is on the PATH"
        ));
        return None;
    }
    Some(path)
}

fn choose() -> Vec<Release> {
    let list = std::env::var("APPROX_SERVERS").unwrap_or_default();
    let mut names: Vec<_> = list.split_whitespace().collect();
    if names.is_empty() {
        names.extend(USUAL_SERVERS.into_iter().filter(|name| installed_server(name).is_some()));
    }
    assert!(!names.is_empty(), "no server yet: run scripts/setup.sh test");
    let releases: Vec<_> = names.into_iter().map(Release::named).collect();
    for (at, release) in releases.iter().enumerate() {
        assert!(
            releases[..at].iter().all(|earlier| earlier.flavor != release.flavor),
            "APPROX_SERVERS names two servers of the flavor {:?}; `make test-servers` takes any list",
            release.flavor
        );
    }
    releases
}
