//! Building the library, its header, and C programs against them.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use approx_harness::project_root;

pub const STRICT: [&str; 5] = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-O1"];

pub fn generated_header() -> String {
    let config = cbindgen::Config::from_file(project_root().join("c-tests/cbindgen.toml"))
        .expect("a valid config");
    let builder = cbindgen::Builder::new()
        .with_config(config)
        .with_src(project_root().join("src/ffi/mod.rs"));
    let mut header = Vec::new();
    builder.generate().expect("cbindgen reads src/ffi").write(&mut header);
    String::from_utf8(header).expect("the header is text")
}

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout.into_owned()
}

pub fn make(arguments: &[&str]) -> String {
    run(Command::new("make")
        .args(["--silent", "--no-print-directory", "-C"])
        .arg(project_root())
        .args(arguments))
}

/// `files` are relative to the project's root.
pub fn copy_into(directory: &Path, files: &[&str]) {
    run(Command::new("cp").arg("-R").args(files).arg(directory).current_dir(project_root()));
}

pub fn unpack(tarball: &Path, into: &Path) {
    std::fs::create_dir(into).expect("a new directory");
    run(Command::new("tar")
        .arg("-xzf")
        .arg(tarball)
        .args(["--strip-components=1", "-C"])
        .arg(into));
}

/// Commits the workspace as it is to a new repository within `outside`, and returns its URL.
pub fn git_copy(outside: &Path) -> String {
    let repository = outside.join("repository");
    std::fs::create_dir(&repository).expect("a new directory");
    copy_into(
        &repository,
        &[
            "Cargo.toml",
            "Cargo.lock",
            "src",
            "benches",
            "cdylib",
            "c-tests",
            "redis-tests",
            "tools",
        ],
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
    format!("file://{}", repository.display())
}

/// The prefix of a `make install` into a staging directory.
pub fn installed() -> &'static Path {
    static PREFIX: LazyLock<PathBuf> = LazyLock::new(|| {
        let stage = project_root().join("target/c-tests-stage");
        make(&[
            "install",
            "TOOL=no",
            "PREFIX=/opt/approx",
            &format!("DESTDIR={}", stage.display()),
        ]);
        stage.join("opt/approx")
    });
    &PREFIX
}

#[derive(Debug, Clone, Copy)]
pub enum Language {
    C99,
    Cpp17,
}

#[derive(Debug, Clone, Copy)]
pub enum Linkage {
    Static,
    Dynamic,
    /// The program gets the library's path as `APPROX_LIBRARY`: the very file that servers load.
    Dlopen,
}

pub struct Program {
    pub path: PathBuf,
    _directory: tempfile::TempDir,
}

impl Program {
    /// `source` is absolute, or relative to the project's root. An `-I` in `more` is searched
    /// before the installed headers.
    pub fn build(source: &str, language: Language, linkage: Linkage, more: &[&str]) -> Self {
        let directory = tempfile::tempdir().expect("a temporary directory");
        let (path, lib) = (directory.path().join("program"), installed().join("lib"));
        let (compiler, dialect) = match language {
            Language::C99 => ("cc", ["-std=c99", "-xc"]),
            Language::Cpp17 => ("c++", ["-std=c++17", "-xc++"]),
        };
        let mut command = Command::new(compiler);
        command.args(STRICT).args(dialect).arg("-g").arg(project_root().join(source)).arg("-xnone");
        command.arg("-o").arg(&path);
        match linkage {
            Linkage::Static => command.arg(lib.join("libapprox_evict.a")),
            Linkage::Dynamic => command
                .arg("-L")
                .arg(&lib)
                .arg("-lapprox_evict")
                .arg(format!("-Wl,-rpath,{}", lib.display())),
            Linkage::Dlopen => {
                command.arg(format!("-DAPPROX_LIBRARY={:?}", approx_harness::module_path()))
            }
        };
        run(command
            .args(more)
            .arg("-I")
            .arg(installed().join("include"))
            .args(["-pthread", "-ldl", "-lm"]));
        Self { path, _directory: directory }
    }

    pub fn command(&self) -> Command {
        Command::new(&self.path)
    }

    pub fn run_under_valgrind(&self) -> String {
        let checks = [
            "--quiet",
            "--error-exitcode=9",
            "--leak-check=full",
            "--errors-for-leak-kinds=definite,indirect",
            "--fair-sched=try",
        ];
        run(Command::new("valgrind").args(checks).arg(&self.path))
    }
}
