//! Using the project from outside the checkout.

use std::fs;
use std::path::Path;
use std::process::Command;

use approx_harness::project_root;
use c_tests::{copy_into, git_copy, run, unpack};

/// Builds the Rust example against `source`, beside a global allocator of its own.
fn rust_program_evicts(directory: &Path, source: &str) {
    let program = directory.join("program");
    fs::create_dir(&program).unwrap();
    copy_into(&program, &["examples/byte_budget/main.rs", "Cargo.lock"]);
    let main = fs::read_to_string(program.join("main.rs")).unwrap();
    fs::write(
        program.join("main.rs"),
        main + "#[global_allocator]\nstatic OWN: std::alloc::System = std::alloc::System;\n",
    )
    .unwrap();
    let manifest = format!(
        "[package]\nname = 'program'\nedition = '2024'\n[[bin]]\nname = 'program'\npath = 'main.rs'\n\
         [dependencies]\napprox-evict = {{ {source} }}\nfoldhash = '0.2'\nhashbrown = {{ version = '0.17', default-features = false }}\nrand = {{ version = '0.10', default-features = false }}\n"
    );
    fs::write(program.join("Cargo.toml"), manifest).unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["run", "--quiet", "--target-dir"]).arg(project_root().join("target/consumer"));
    assert!(run(cargo.current_dir(&program)).contains("hot keys missed"));
    assert!(!fs::read_to_string(program.join("Cargo.lock")).unwrap().contains("redis-module"));
}

#[test]
fn the_crate_works_from_its_package() {
    let outside = tempfile::tempdir().unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args([
        "package",
        "--quiet",
        "--allow-dirty",
        "--no-verify",
        "-p",
        "approx-evict",
        "--target-dir",
    ]);
    run(cargo.arg(outside.path()).current_dir(project_root()));
    let name = format!("package/approx-evict-{}.crate", env!("CARGO_PKG_VERSION"));
    unpack(&outside.path().join(name), &outside.path().join("unpacked"));
    rust_program_evicts(outside.path(), "path = '../unpacked'");
}

#[test]
fn the_crate_works_from_a_git_url() {
    let outside = tempfile::tempdir().unwrap();
    rust_program_evicts(outside.path(), &format!("git = '{}'", git_copy(outside.path())));
}
