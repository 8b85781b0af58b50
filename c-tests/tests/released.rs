//! Programs that were written for a release, built as they were against today's library.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use approx_harness::{note_skipped, project_root};
use c_tests::{Language, Linkage, Program, run};

/// Each commit that brought a new version of a stored format, and the last before a redesign.
const RELEASES: [&str; 3] = ["6f0623b", "42e49db", "0c83dc1"];

/// Unpacks parts of the release's tree, if this checkout has its history. The folder is the same in
/// every run and the files have the commit's date, so cargo builds again only for a changed library.
fn released(release: &str, folder: &str, paths: &[&str]) -> Option<PathBuf> {
    let tree = project_root().join("target/released").join(release).join(folder);
    fs::create_dir_all(&tree).unwrap();
    let tarball = tree.join("release.tar");
    let mut git = Command::new("git");
    git.current_dir(project_root()).args(["archive", "-o"]).arg(&tarball).arg(release).args(paths);
    if !git.output().is_ok_and(|output| output.status.success()) {
        note_skipped(&format!("no commit {release} in this checkout"));
        return None;
    }
    run(Command::new("tar").arg("-xf").arg(tarball).current_dir(&tree));
    Some(tree)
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
    let Some(tree) = released(release, "c", &["include", "c-tests/programs", "examples"]) else {
        return;
    };
    let within = |path: &str| tree.join(path).display().to_string();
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
    if tree.join(advisor).exists() {
        programs.push((advisor, Language::C99, Linkage::Dynamic));
    }
    for (source, language, linkage) in programs {
        let program =
            Program::build(&within(source), language, linkage, &["-I", &within("include")]);
        run(&mut program.command());
    }
}

fn run_rust_programs(release: &str) {
    let Some(tree) = released(release, "rust", &["tests", "examples/byte_budget"]) else {
        return;
    };
    // These are no users' programs: one reads the source, and one drives the private `memory` module.
    let _ = fs::remove_file(tree.join("tests/layers.rs"));
    let _ = fs::remove_dir_all(tree.join("tests/simulation"));
    // The name tells the releases apart. Under one name, cargo takes one's build for another's.
    let manifest = format!(
        "[workspace]\n[package]\nname = 'released-{release}'\nedition = '2024'\n[profile.dev]\nopt-level = 1\ndebug = false\n\
         [dependencies]\napprox-evict.path = {:?}\ncrc32fast = '1'\nfastrand = '2'\nfoldhash = '0.2'\nindexmap = '2'\nlru = '0.19'\n\
         hashbrown = {{ version = '0.17', default-features = false }}\n\
         proptest = {{ version = '1', default-features = false, features = ['std'] }}\n\
         rand = {{ version = '0.10', default-features = false }}\n\
         sketches-ddsketch = '0.4'\nstats_alloc = '0.1'\n",
        project_root()
    );
    fs::write(tree.join("Cargo.toml"), manifest).unwrap();
    // With the same versions of its dependencies, one build of the library serves every release.
    fs::copy(project_root().join("Cargo.lock"), tree.join("Cargo.lock")).unwrap();
    let cargo = |action: &[&str]| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(action).arg("--target-dir").arg(project_root().join("target/released"));
        run(cargo.current_dir(&tree))
    };
    assert!(cargo(&["run", "--example", "byte_budget"]).contains("hot keys missed"));
    assert!(cargo(&["test"]).contains("... ok"));
}
