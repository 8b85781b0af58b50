//! The modules of redis-tests/modules, built once for each run.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use approx_harness::project_root;

pub static OTHER: LazyLock<PathBuf> = LazyLock::new(|| build("other"));
pub static FUTURE: LazyLock<PathBuf> = LazyLock::new(|| build("future"));

fn build(name: &str) -> PathBuf {
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.so"));
    // Renamed into place, since a server of another run may have the old file mapped.
    let unfinished = library.with_extension(std::process::id().to_string());
    let built = Command::new("cc")
        .args(["-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-o"])
        .arg(&unfinished)
        .arg(project_root().join(format!("redis-tests/modules/{name}.c")))
        .arg("-ldl")
        .status();
    assert!(built.is_ok_and(|status| status.success()), "{name}.c does not build");
    std::fs::rename(unfinished, &library).unwrap();
    library
}

pub fn load_other(behaviour: &str) -> String {
    format!("loadmodule {:?} {behaviour}", *OTHER)
}
