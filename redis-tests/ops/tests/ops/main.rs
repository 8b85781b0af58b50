//! `make test-ops` builds the packages and fetches the programs that these tests run.

mod browser;
mod container;
mod monitoring;
mod packages;

use std::path::{Path, PathBuf};
use std::process::Command;

use approx_harness::{Client, project_root};
use c_tests::run;

/// The one file in `target/dist` with this ending.
fn built(ending: &str) -> PathBuf {
    let files = std::fs::read_dir(project_root().join("target/dist")).expect("run `make test-ops`");
    let is_wanted = |path: &PathBuf| {
        path.to_str()
            .is_some_and(|path| path.ends_with(ending) && path.contains(env!("CARGO_PKG_VERSION")))
    };
    files.map(|file| file.unwrap().path()).find(is_wanted).expect("run `make test-ops`")
}

fn unpack_deb(into: &Path) {
    run(Command::new("dpkg-deb").arg("--extract").arg(built(".deb")).arg(into));
}

/// A file of the Debian packages that scripts/setup.sh has unpacked.
fn from_debian(path: &str) -> PathBuf {
    project_root().join("target/debian/root").join(path)
}

/// GET, and SET on a miss, of pages that are mostly popular ones.
fn browse(client: &mut Client, rounds: std::ops::Range<u64>) {
    for round in rounds {
        let page =
            |n: u64| ((round * 20 + n).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 54).pow(3) >> 15;
        let names: Vec<_> = (0..20).map(|n| format!("page:{}:{}", page(n), n % 10)).collect();
        let found = client.run_all(names.iter().map(|name| ["GET", name]));
        let missing = names.iter().zip(found).filter(|(_, value)| value.is_nil());
        client.run_all(missing.map(|(name, _)| format!("SET {name} {}", "v".repeat(2000))));
    }
}
