//! Programs that were written for a release, built as they were against today's library.

use std::fs;
use std::process::Command;

use approx_harness::{note_skipped, project_root};
use c_tests::{Language, Linkage, Program, run};
use tempfile::TempDir;

/// Each commit that brought a new version of a stored format.
const RELEASES: [&str; 2] = ["6f0623b", "42e49db"];

/// Parts of the release's tree, if this checkout has its history.
fn released(release: &str, paths: &[&str]) -> Option<TempDir> {
    let directory = tempfile::tempdir().unwrap();
    let (tarball, mut git) = (directory.path().join("release.tar"), Command::new("git"));
    git.current_dir(project_root()).args(["archive", "-o"]).arg(&tarball).arg(release).args(paths);
    if !git.output().is_ok_and(|output| output.status.success()) {
        note_skipped(&format!("no commit {release} in this checkout"));
        return None;
    }
    run(Command::new("tar").arg("-xf").arg(tarball).current_dir(&directory));
    Some(directory)
}

#[test]
fn c_programs_work_with_their_own_header() {
    RELEASES.into_iter().for_each(run_c_programs);
}

#[test]
fn rust_programs_and_tests_still_pass() {
    RELEASES.into_iter().for_each(run_rust_programs);
}

fn run_c_programs(release: &str) {
    let Some(tree) = released(release, &["include", "c-tests/programs", "examples"]) else {
        return;
    };
    let within = |path: &str| tree.path().join(path).display().to_string();
    // That header promises a table that later releases add to. Only its own tests knew its size.
    let check = within("c-tests/programs/check.h");
    fs::write(
        &check,
        fs::read_to_string(&check).unwrap().replace("size == sizeof", "size >= sizeof"),
    )
    .unwrap();
    let mut programs = vec![
        ("c-tests/programs/evictor.c", Language::C99, Linkage::Dynamic),
        ("c-tests/programs/evictor.c", Language::C99, Linkage::Dlopen),
        ("c-tests/programs/parts.c", Language::C99, Linkage::Static),
        ("c-tests/programs/parts.c", Language::C99, Linkage::Dlopen),
        ("c-tests/programs/threads.c", Language::C99, Linkage::Dynamic),
        ("c-tests/programs/wrapper.cpp", Language::Cpp17, Linkage::Dynamic),
        ("examples/memory_cache.cpp", Language::Cpp17, Linkage::Dynamic),
    ];
    let advisor = "c-tests/programs/advisor.c";
    if tree.path().join(advisor).exists() {
        programs.push((advisor, Language::C99, Linkage::Dynamic));
    }
    for (source, language, linkage) in programs {
        let program =
            Program::build(&within(source), language, linkage, &["-I", &within("include")]);
        run(&mut program.command());
    }
}

fn run_rust_programs(release: &str) {
    let Some(tree) = released(release, &["tests", "examples/byte_budget", "Cargo.lock"]) else {
        return;
    };
    // These are no users' programs: one reads the source, and one drives the private `memory` module.
    let _ = fs::remove_file(tree.path().join("tests/layers.rs"));
    let _ = fs::remove_dir_all(tree.path().join("tests/simulation"));
    let manifest = format!(
        "[package]\nname = 'released'\nedition = '2024'\n[profile.dev]\nopt-level = 1\ndebug = false\n\
         [dependencies]\napprox-evict.path = {:?}\ncrc32fast = '1'\nfastrand = '2'\nfoldhash = '0.2'\nindexmap = '2'\n\
         proptest = {{ version = '1', default-features = false, features = ['std'] }}\n\
         rand = {{ version = '0.10', default-features = false }}\n\
         sketches-ddsketch = '0.4'\nstats_alloc = '0.1'\n",
        project_root()
    );
    fs::write(tree.path().join("Cargo.toml"), manifest).unwrap();
    let cargo = |action: &[&str]| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(action).arg("--target-dir").arg(project_root().join("target/released"));
        run(cargo.current_dir(&tree))
    };
    assert!(cargo(&["run", "--example", "byte_budget"]).contains("hot keys missed"));
    assert!(cargo(&["test"]).contains("... ok"));
}
