//! Using the project from outside the checkout.

use std::fs;
use std::path::Path;
use std::process::Command;

use approx_harness::{Flavor, Launch, project_root};
use c_tests::{STRICT, make, run};

fn copy_into(directory: &Path, files: &[&str]) {
    run(Command::new("cp").arg("-R").args(files).arg(directory).current_dir(project_root()));
}

fn unpack(tarball: &Path, into: &Path) {
    fs::create_dir(into).unwrap();
    run(Command::new("tar")
        .arg("-xzf")
        .arg(tarball)
        .args(["--strip-components=1", "-C"])
        .arg(into));
}

#[test]
fn the_tarball_serves_pkg_config_cmake_and_redis() {
    let outside = tempfile::tempdir().unwrap();
    let (here, prefix) = (outside.path(), outside.path().join("prefix"));
    unpack(&project_root().join(make(&["dist"]).lines().last().unwrap()), &prefix);
    copy_into(here, &["c-tests/consumer/main.c", "c-tests/consumer/CMakeLists.txt"]);
    let command = |program: &str| {
        let mut command = Command::new(program);
        command
            .current_dir(here)
            .env("PKG_CONFIG_PATH", prefix.join("lib/pkgconfig"))
            .env("CMAKE_PREFIX_PATH", &prefix);
        command.env_remove("LD_LIBRARY_PATH").env_remove("MAKEFLAGS");
        command
    };
    let flags = run(command("pkg-config").args(["--cflags", "--libs", "approx-evict"]));
    run(command("cc")
        .args(STRICT)
        .arg("main.c")
        .args(flags.split_whitespace())
        .arg(format!("-Wl,-rpath,{}/lib", prefix.display())));
    run(command("cmake").args(["-S", ".", "-B", "build"]));
    run(command("cmake").args(["--build", "build"]));
    for program in ["a.out", "build/shared", "build/static"] {
        assert_eq!(run(&mut command(here.join(program).to_str().unwrap())), "5000 bytes held\n");
    }
    assert!(run(command("readelf").args(["-d", "a.out"])).contains("[libapprox_evict.so.1]"));

    let module = prefix.join("lib/libapprox_evict.so");
    let server =
        Launch::bare(Flavor::Redis7.binary()).config(&format!("loadmodule {module:?}")).start();
    assert_eq!(server.client().run_all(["SET k v", "APPROX.EVICT KEYS 1"])[1].count("keys"), 1);
}

/// Builds the Rust example against `source`, beside a global allocator of its own.
fn rust_program_evicts(directory: &Path, source: &str) {
    let program = directory.join("program");
    fs::create_dir(&program).unwrap();
    copy_into(
        &program,
        &["examples/byte_budget/cache.rs", "examples/byte_budget/main.rs", "Cargo.lock"],
    );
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
    let repository = outside.path().join("repository");
    fs::create_dir(&repository).unwrap();
    copy_into(
        &repository,
        &["Cargo.toml", "src", "benches", "cdylib", "c-tests", "redis-tests", "tools"],
    );
    let identity = [
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "-c",
        "commit.gpgsign=false",
    ];
    for arguments in [&["init", "--quiet"][..], &["add", "."], &["commit", "--quiet", "-m", "Copy"]]
    {
        run(Command::new("git").args(identity).args(arguments).current_dir(&repository));
    }
    rust_program_evicts(outside.path(), &format!("git = 'file://{}'", repository.display()));
}
